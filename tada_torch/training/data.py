"""Series in, batches of diagrams out."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from tada_torch._checks import number_between, whole_number
from tada_torch.datasets import topological_wheels
from tada_torch.fitting.assembly import in_rows, resolve_graph, window_sizes
from tada_torch.fitting.tables import Reading, Table, as_tables
from tada_torch.io.models import describe
from tada_torch.nn.ranks import ALONE, Ranks
from tada_torch.nn.views.layout import Graph, Layout, Shared
from tada_torch.topology import Diagrams
from tada_torch.topology.windows import count_windows, default_stride
from tada_torch.training._cache import DiagramCache
from tada_torch.training._sources import cut, load_tables
from tada_torch.training.dataset import Batch, WindowDataset, already_collated, anomalous_shares

__all__ = ["TadaDataModule", "WheelsDataModule"]


class TadaDataModule(LightningDataModule):
    """Serve the windows of series as `Batch`es, computing each diagram once.

    Data is an array, tensor or DataFrame, a tuple `(values, labels)`, a file, a folder of files, or a list
    of these. No window spans two series or two splits.

    Args:
        train: Data to fit on.
        val: Data, or the share of each training series to hold out, just before any test share.
        test: Data, or the share to hold out at the end of each training series.
        predict: Data to score. By default the test split, or without one the training split.
        window: Rows in a window, several such sizes, or "auto". Batches hold the longest.
        stride: Rows from one window to the next; a tenth of the shortest window by default.
        max_dim: Highest homology dimension.
        graph: As for `TadaDetector`.
        cache_dir: Folder for diagrams, which later runs reuse. Without it they are kept in memory.
        batch_size: Windows in a batch.
        label_share: A window is anomalous if at least this share of its rows is; 0 means any row.
        raw_windows: Put raw windows in the batches. A `TadaModule` with an encoder turns this on.
        reader: Options for `read_series`.
        num_workers: DataLoader processes.
    """

    def __init__(
        self,
        train: Any = None,
        val: Any = None,
        test: Any = None,
        predict: Any = None,
        *,
        window: int | str | Sequence[int | str] = 100,
        stride: int | str | None = None,
        max_dim: int = 1,
        graph: str | Callable[[Tensor], Tensor] = "correlation",
        cache_dir: str | os.PathLike | None = None,
        batch_size: int = 256,
        label_share: float = 0.5,
        raw_windows: bool = False,
        reader: dict[str, Any] | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        # "auto" and durations depend on the data, and are settled when a module is fitted on it.
        listed = list(window) if isinstance(window, list | tuple | range | np.ndarray) else [window]
        sizes = [100] if any(isinstance(size, str) for size in listed) else window_sizes(listed, None)
        self.window = max(sizes)
        is_rows = stride is not None and not isinstance(stride, str)
        self.stride = whole_number("stride", stride) if is_rows else default_stride(min(sizes))
        self.max_dim = whole_number("max_dim", max_dim, 0)
        self.graph = resolve_graph(graph)
        # What was asked for. A module may need other batches, and then `window` and `stride` change.
        given = listed if len(listed) > 1 else listed[0]
        self._settings: dict[str, Any] = {"window": given, "stride": stride, "graph": self.graph}
        self._batch_graph: Graph | None = self.graph
        self.batch_size = whole_number("batch_size", batch_size)
        self.label_share = number_between("label_share", label_share, 0, 1)
        self.raw_windows, self.num_workers = raw_windows, num_workers
        self._reader = reader or {}
        if isinstance(predict, int | float):
            raise ValueError("predict takes data, not a share. Without it, the test split is scored.")
        val, test = (float(source) if isinstance(source, int) else source for source in (val, test))
        self._sources = {"train": train, "val": val, "test": test, "predict": predict}
        shares = [source if isinstance(source, float) else 0.0 for source in (val, test)]
        held_out = sum(shares)
        if min(shares) < 0 or held_out >= 1 or (held_out and train is None):
            raise ValueError("Shares for val and test are cut from train, and must leave some of it.")
        edges = (0.0, 1 - held_out, 1 - shares[1], 1.0)
        self._spans = {name: edges[i : i + 2] for i, name in enumerate(("train", "val", "test"))}
        self._cache = DiagramCache(cache_dir, self.max_dim, self.graph)
        self._tables: dict[str, list[Table]] = {}
        self._datasets: dict[str, WindowDataset] = {}
        self._known: Reading | None = None
        logged = self._settings | {"max_dim": max_dim, "batch_size": batch_size, "label_share": label_share}
        # By hand, since `save_hyperparameters` would compare them with every argument, arrays too.
        self.hparams.update({name: describe(value, name) for name, value in logged.items()})
        self._hparams_initial, self._log_hyperparams = copy.deepcopy(self.hparams), True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_settings" not in state:  # A pickle of format 1 or 2, whose datasets are built again.
            self._settings = {"window": self.window, "stride": self.stride, "graph": self.graph}
            self._batch_graph, self._known, self._tables, self._datasets = self.graph, None, {}, {}

    @property
    def computed_windows(self) -> int:
        """How many windows' diagrams this process computed, as opposed to finding them in the cache."""
        return self._cache.computed

    def has(self, split: str) -> bool:
        """Whether there is data for "train", "val", "test" or "predict"."""
        source = self._sources[split]
        return source > 0 if isinstance(source, float) else source is not None

    def train_dataloader(self) -> DataLoader:
        dataset = self._dataset("train")
        # A last batch of one window would break batch normalisation.
        lone = (
            -(-len(dataset) // self._ranks().count) % self.batch_size == 1 and len(dataset) > self.batch_size
        )
        return self._loader(dataset, shuffle=True, drop_last=lone)

    def val_dataloader(self) -> Any:
        return self._evaluation_loader("val")

    def test_dataloader(self) -> Any:
        return self._evaluation_loader("test")

    def predict_dataloader(self) -> Any:
        return self._evaluation_loader(self._predicted_split)

    def on_before_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Undo a cast to half precision, in which neither diagrams nor readings keep their meaning."""
        held = batch.windows if batch.diagrams is None else batch.diagrams.points
        if self.trainer is None or held is None or held.dtype == torch.float64:
            return batch
        stages = {"train": "train", "sanity_check": "val", "validate": "val", "test": "test"}
        split = stages.get(str(getattr(self.trainer.state.stage, "value", "")), self._predicted_split)
        return self._dataset(split).__getitems__(batch.number.tolist())

    @property
    def _predicted_split(self) -> str:
        return next((split for split in ("predict", "test") if self.has(split)), "train")

    def _evaluation_loader(self, split: str) -> DataLoader | list[DataLoader]:
        if not self.has(split):
            if self.trainer is None or self.trainer.state.fn != "fit":
                warnings.warn(f"There is no {split} data. Give TadaDataModule {split}=...", stacklevel=2)
            warnings.filterwarnings("ignore", "Total length of `list`")  # Lightning's words for no loader.
            return []
        dataset, ranks = self._dataset(split), self._ranks()
        # Our own sampler, so that prediction too has equally many steps on every rank.
        sampler: Any = DistributedSampler(dataset, ranks.count, ranks.index, shuffle=False)
        return self._loader(dataset, sampler=sampler if ranks.count > 1 else None)

    def _loader(self, dataset: WindowDataset, **options: Any) -> DataLoader:
        dataset.raw_windows = self.raw_windows
        collate: Any = already_collated
        return DataLoader(
            dataset, batch_size=self.batch_size, collate_fn=collate, num_workers=self.num_workers, **options
        )

    def _ranks(self) -> Ranks:
        return Ranks.current() if self.trainer is not None and self.trainer.world_size > 1 else Ranks()

    def _read_like(self, reading: Reading) -> None:
        """Serve every split with the channels and the rate of a fitted model."""
        if self._known != reading:
            self._known, self._tables, self._datasets = reading, {}, {}

    def _serve(self, window: int, stride: int, graph: Graph | None) -> None:
        """Serve these windows, with the diagrams of `graph` if there is one."""
        stride = (
            in_rows("stride", self._settings["stride"], None if self._known is None else self._known.period)
            or stride
        )
        if (window, stride, describe(graph)) != (self.window, self.stride, describe(self._batch_graph)):
            self.window, self.stride, self._batch_graph, self._datasets = window, stride, graph, {}

    def _shared(self, ranks: Ranks = ALONE) -> Shared:
        """Lets views take their diagrams from the datasets and the cache."""

        def diagrams(layout: Layout, graph: Graph, max_dim: int) -> list[Diagrams]:
            for dataset in self._datasets.values():
                served = dataset.layout.identity, self.window, self.stride, describe(self._batch_graph)
                if (
                    served == (layout.identity, layout.window, layout.stride, describe(graph))
                    and max_dim == self.max_dim
                ):
                    return dataset.chunks
            return self._diagrams(layout, graph, max_dim, ranks)

        return Shared(ranks=ranks, cached_diagrams=diagrams)

    def _diagrams(self, layout: Layout, graph: Graph, max_dim: int, ranks: Ranks) -> list[Diagrams]:
        progress = self.trainer is not None and self.trainer.progress_bar_callback is not None
        self._cache.graph, self._cache.max_dim = graph, max_dim
        return self._cache.chunks(layout, ranks, progress)

    def _reading(self, split: str) -> Reading:
        if self._known is None:
            self._load("train" if self.has("train") else split)
        assert self._known is not None
        return self._known

    def _load(self, split: str) -> list[Table]:
        if not self.has(split):
            raise ValueError(f"There is no {split} data. Give TadaDataModule {split}=...")
        if split not in self._tables:
            known = self._reading("train") if split != "train" and self.has("train") else self._known
            options = self._reader if known is None else known.reader_options(**self._reader)
            self._tables[split] = as_tables(list(load_tables(self._sources[split], options)), known)
            self._known = known or Reading.of(self._tables[split][0])
        return self._tables[split]

    def _split(self, split: str, window: int | None = None) -> tuple[Sequence[Table], Sequence[int]]:
        """A split's unbroken stretches, and the first row of each in its series."""
        from_train = split == "train" or isinstance(self._sources[split], float)
        start, stop = self._spans[split] if from_train else (0, 1)
        whole = self._load("train" if from_train else split)
        tables, first_rows = zip(
            *(part for table in whole for part in cut(table, start, stop, window or self.window)), strict=True
        )
        return tables, first_rows

    def _series(self, split: str, window: int | None = None) -> list[np.ndarray]:
        return [table.values for table in self._split(split, window)[0]]

    def _anomalous_shares(self, split: str, layout: Layout) -> np.ndarray | None:
        tables, _ = self._split(split)
        labels = [table.labels for table in tables if table.labels is not None]
        if 0 < len(labels) < len(tables):
            warnings.warn(f"Only some {split} series have labels, so none are used.", stacklevel=2)
        return anomalous_shares(layout, labels) if len(labels) == len(tables) else None

    def _dataset(self, split: str) -> WindowDataset:
        """Built on first use by every rank together, so no rank waits on another's `prepare_data`."""
        if split not in self._datasets:
            layout = Layout(self._series(split), self.window, self.stride)
            for index, values in enumerate(layout.series):
                count_windows(len(values), self.window, self.stride, f"Series {index} of the {split} split")
            with torch.device("cpu"):
                graph = self._batch_graph
                chunks = [] if graph is None else self._diagrams(layout, graph, self.max_dim, self._ranks())
            first_rows, shares = np.array(self._split(split)[1]), self._anomalous_shares(split, layout)
            self._datasets[split] = WindowDataset(layout, chunks, first_rows, shares, self.label_share)
        return self._datasets[split]


class WheelsDataModule(TadaDataModule):
    """Labelled Topological Wheels series, one for each seed, so that a configuration runs without files.

    Args:
        train_seeds: Seeds of the training series.
        val_seeds: Seeds of the validation series.
        test_seeds: Seeds of the test series.
        length: Rows in each series.
        modulus: As for `topological_wheels`.
    """

    def __init__(
        self,
        train_seeds: Sequence[int] = (0,),
        val_seeds: Sequence[int] = (100,),
        test_seeds: Sequence[int] = (200,),
        length: int = 10_000,
        modulus: float = 1.1,
        **options: Any,
    ) -> None:
        def series(seeds: Sequence[int]) -> list[tuple[np.ndarray, np.ndarray]] | None:
            return [topological_wheels(seed, length=length, modulus=modulus) for seed in seeds] or None

        super().__init__(train=series(train_seeds), val=series(val_seeds), test=series(test_seeds), **options)
