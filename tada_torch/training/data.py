"""Series in, batches of diagrams out."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from tada_torch._checks import number_between, one_of, whole_number
from tada_torch._compat.data import DataModuleUpgrade
from tada_torch.datasets import topological_wheels
from tada_torch.fitting.assembly import in_rows, is_auto, window_sizes
from tada_torch.fitting.schema import InputSchema
from tada_torch.io.models import build, describe
from tada_torch.nn.ranks import ONE_PROCESS, Ranks
from tada_torch.nn.views.layout import Graph, Layout, Shared
from tada_torch.recipes import TrainingData, auto_views
from tada_torch.topology import Diagrams, collate_diagrams
from tada_torch.topology.named_graphs import resolve_graph
from tada_torch.topology.windows import count_windows, default_stride
from tada_torch.training._cache import DiagramCache
from tada_torch.training._dtypes import dtype_name, dtype_of
from tada_torch.training._graphs import is_same_graph
from tada_torch.training._labels import DEFAULT_LABEL_SHARE, count_classes
from tada_torch.training._splits import Splits
from tada_torch.training.dataset import Batch, BatchPlan, WindowDataset, already_collated, in_dtype

__all__ = ["TadaDataModule", "WheelsDataModule"]

_DEFAULT_WINDOW = 100


class TadaDataModule(DataModuleUpgrade, LightningDataModule):
    """Serve the windows of series as `Batch`es, computing each diagram once.

    Data is an array, tensor or DataFrame, a tuple `(values, labels)`, a file, a folder of files, or a list
    of these. An array `[N, W, D]` is `N` windows that are already cut. Labels are 0 or 1, or classes from 0,
    for each row or for each series. No window spans two series or two splits. A `TadaModule` is served the
    windows that its views need, and any other module those that `window` and `stride` say.

    Args:
        train: Data to fit on.
        val: Data, or the share of each training series to hold out, just before any test share.
            Of cut windows, or series with one label each, a share takes whole ones from each class.
        test: Data, or the share to hold out at the end of each training series.
        predict: Data to score. By default the test split, or without one the training split.
        window: Rows in a window, a duration, several such sizes, or "auto". Batches hold the longest.
            By default the length of the windows that are already cut, or else 100.
        stride: Rows or time from one window to the next; a tenth of the shortest window by default.
        max_dim: Highest homology dimension.
        graph: As for `TadaDetector`, or None for raw windows and no diagrams.
        cache_dir: Folder for diagrams, which later runs reuse. Without it they are kept in memory.
        batch_size: Windows in a batch.
        label_share: A window is anomalous if at least this share of its rows is; 0 means any row.
            With more than two classes, a window takes the commonest one.
        raw_windows: Put raw windows in the batches. A `TadaModule` that needs them gets them anyway.
        dtype: Of diagrams and raw windows. By default that of the running module, or float64 without one.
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
        window: int | str | Sequence[int | str] | None = None,
        stride: int | str | None = None,
        max_dim: int = 1,
        graph: str | Callable[[Tensor], Tensor] | None = "correlation",
        cache_dir: str | os.PathLike | None = None,
        batch_size: int = 256,
        label_share: float = DEFAULT_LABEL_SHARE,
        raw_windows: bool = False,
        dtype: str | torch.dtype | None = None,
        reader: dict[str, Any] | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.splits = Splits({"train": train, "val": val, "test": test, "predict": predict}, reader or {})
        if window is None:
            window = self.splits.cut_length() or _DEFAULT_WINDOW
        sizes = list(window) if isinstance(window, list | tuple | range | np.ndarray) else [window]
        if not any(map(_depends_on_data, sizes)):
            window_sizes(sizes, None)  # To refuse a wrong one now.
        if stride is not None and not _depends_on_data(stride):
            whole_number("stride", stride)
        self.max_dim = whole_number("max_dim", max_dim, 0)
        # A checkpoint gives the graph as a blueprint.
        self.graph: Any = None if graph is None else resolve_graph(build(graph, {}))
        if graph is None and (cache_dir is not None or max_dim != 1):
            warnings.warn("cache_dir and max_dim are unused: graph=None makes no diagrams.", stacklevel=2)
        # What was asked for, under the names that the detector has for it.
        self.settings: dict[str, Any] = {
            "window": sizes if len(sizes) > 1 else sizes[0],
            "stride": stride,
            "graph": self.graph,
        }
        self.batch_size = whole_number("batch_size", batch_size)
        self.label_share = number_between("label_share", label_share, 0, 1)
        self.raw_windows, self.num_workers = raw_windows, num_workers
        self._dtype = None if dtype is None else dtype_name(dtype)
        self._cache = DiagramCache(cache_dir, self.graph)
        self._datasets: dict[str, tuple[BatchPlan, WindowDataset]] = {}

        saved = self.settings | {"max_dim": max_dim, "batch_size": batch_size, "label_share": label_share}
        saved |= {"raw_windows": raw_windows, "num_workers": num_workers, "dtype": self._dtype}
        saved["cache_dir"] = None if cache_dir is None else os.fspath(cache_dir)
        saved["reader"] = {name: describe(value) for name, value in (reader or {}).items()}
        self._save_settings(
            saved | {split: self.splits.share(split) for split in ("val", "test") if self.splits.share(split)}
        )

    @cached_property
    def window(self) -> int:
        """Rows in the longest window. For a duration or "auto", this reads the data."""
        return max(self._window_sizes())

    @cached_property
    def stride(self) -> int:
        """Rows from one window to the next."""
        stride = self.settings["stride"]
        if _depends_on_data(stride):
            stride = self.stride_in_rows(self.splits.schema(self._predicted_split))
        return default_stride(min(self._window_sizes())) if stride is None else whole_number("stride", stride)

    @property
    def dtype(self) -> torch.dtype:
        """Of the diagrams and raw windows that are served now."""
        if self._dtype is not None:
            return getattr(torch, self._dtype)
        if self.trainer is None or self._module is None or self._serves_tada_module:
            return torch.float64
        return dtype_of(self._module, self.trainer.precision)

    @property
    def n_classes(self) -> int:
        """One more than the highest label of the train, val and test splits. No diagram is computed."""
        splits = filter(self.has, ("train", "val", "test"))
        labels = [rows for s in splits for rows in self.splits.labels(s, self.splits.schema(s), 1) or ()]
        if not labels:
            raise ValueError("The data has no labels, and so no classes. Give train=(values, labels).")
        return count_classes(labels)

    @property
    def computed_windows(self) -> int:
        """How many windows' diagrams this process computed, as opposed to finding them in the cache."""
        return self._cache.computed

    def has(self, split: str) -> bool:
        """Whether there is data for "train", "val", "test" or "predict"."""
        return self.splits.has(split)

    def diagrams(self, split: str = "train") -> Diagrams:
        """The diagrams of all the windows of a split, in order and in memory, as `AtolLayer.fit` takes them.

        They are those of the batches, from the same cache, but in no less than float32.
        """
        chunks = self.dataset(one_of("split", split, self.splits.sources)).chunks
        if not chunks:
            raise ValueError("No diagrams are served: graph is None, or the TadaModule's views need none.")
        return collate_diagrams([c.to(torch.promote_types(self.dtype, torch.float32)) for c in chunks])

    def train_dataloader(self) -> DataLoader:
        dataset = self.dataset("train")
        per_rank = -(-len(dataset) // self.ranks.count)
        # A last batch of one window would break batch normalisation.
        leaves_one = per_rank % self.batch_size == 1 and len(dataset) > self.batch_size
        return self._loader(dataset, shuffle=True, drop_last=leaves_one)

    def val_dataloader(self) -> Any:
        if not self.has("val") and self.trainer is not None and self.trainer.state.fn == "fit":
            return _NoLoaders()
        return self._evaluation_loader("val")

    def test_dataloader(self) -> Any:
        return self._evaluation_loader("test")

    def predict_dataloader(self) -> Any:
        return self._evaluation_loader(self._predicted_split)

    def on_before_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Undo Lightning's cast to the trainer's precision, if that is not the dtype to be served."""
        held, dtype = batch.windows if batch.diagrams is None else batch.diagrams.points, self.dtype
        if self.trainer is None or held is None or held.dtype == dtype:
            return batch
        if held.dtype.itemsize > dtype.itemsize:
            return in_dtype(batch, dtype)
        # The cast lost digits, so the batch is read again.
        stages = {"train": "train", "sanity_check": "val", "validate": "val", "test": "test"}
        split = stages.get(str(getattr(self.trainer.state.stage, "value", "")), self._predicted_split)
        return self.dataset(split).__getitems__(batch.number.tolist())

    # What a `TadaModule` asks of its data.

    @property
    def ranks(self) -> Ranks:
        return Ranks.current() if self.trainer is not None and self.trainer.world_size > 1 else ONE_PROCESS

    def stride_in_rows(self, schema: InputSchema) -> int | None:
        """The stride that was asked for, if any, for data at this rate."""
        return in_rows("stride", self.settings["stride"], schema.period)

    def default_plan(self, split: str) -> BatchPlan:
        return BatchPlan(self.window, self.stride, self.graph, self.graph is None, self.splits.schema(split))

    def dataset(self, split: str, plan: BatchPlan | None = None) -> WindowDataset:
        """The windows of a split, by default as the module that is being run needs them.

        It is built on first use by every rank together, so no rank waits on another's `prepare_data`.
        """
        if plan is None:
            plan = (
                self._module.batch_plan(self, split) if self._serves_tada_module else self.default_plan(split)
            )
        if split not in self._datasets or not self._datasets[split][0].has_dataset_of(plan):
            self._datasets[split] = plan, self._build_dataset(split, plan)
        _, dataset = self._datasets[split]
        if self._serves_tada_module and dataset.n_classes > 2:
            raise ValueError(
                f"A TadaModule takes labels that are 0 or 1, and the {split} split has classes up to "
                f"{dataset.n_classes - 1}. Give labels > 0, or classify with a LightningModule of your own."
            )
        dataset.raw_windows, dataset.dtype = self.raw_windows or plan.raw_windows, self.dtype
        return dataset

    def prepare_fit(self, plan: BatchPlan) -> None:
        """Compute the training and validation diagrams now, while all ranks can share the work."""
        self.dataset("train", plan)
        if self.has("val"):
            self.dataset("val", plan)

    def training_data(
        self, split: str, schema: InputSchema, window: int, contamination: float, by_all_ranks: bool = False
    ) -> TrainingData:
        """A split for a fit in closed form, whose views take diagrams from the datasets and the cache."""
        ranks = self.ranks if by_all_ranks else ONE_PROCESS

        def diagrams(layout: Layout, graph: Graph | str, max_dim: int) -> list[Diagrams]:
            for plan, dataset in self._datasets.values():
                is_same_windows = (plan.window, plan.stride) == (layout.window, layout.stride)
                is_same_diagrams = max_dim == self.max_dim and is_same_graph(plan.graph, graph)
                if is_same_windows and is_same_diagrams and dataset.layout.identity == layout.identity:
                    return dataset.chunks
            return self._cache.chunks(layout, graph, max_dim, ranks, self._shows_progress)

        shared = Shared(ranks=ranks, cached_diagrams=diagrams)
        return TrainingData(self.splits.series(split, schema, window), contamination, shared=shared)

    @property
    def _module(self) -> Any:
        return getattr(self.trainer, "lightning_module", None)

    @property
    def _serves_tada_module(self) -> bool:
        return hasattr(self._module, "batch_plan")

    @property
    def _predicted_split(self) -> str:
        return next((split for split in ("predict", "test") if self.has(split)), "train")

    @property
    def _shows_progress(self) -> bool:
        return self.trainer is not None and self.trainer.progress_bar_callback is not None

    def _save_settings(self, settings: dict[str, Any]) -> None:
        # By hand, since `save_hyperparameters` would compare them with every argument, arrays too.
        self.hparams.update({name: describe(value, name) for name, value in settings.items()})
        self._hparams_initial, self._log_hyperparams = copy.deepcopy(self.hparams), True

    def _window_sizes(self) -> list[int]:
        window = self.settings["window"]
        if not any(map(_depends_on_data, window if isinstance(window, list) else [window])):
            return window_sizes(window, None)
        split = next((split for split in ("train", "predict", "test", "val") if self.has(split)), "train")
        schema = self.splits.schema(split)
        if not is_auto(window):
            return window_sizes(window, schema.period)
        lengths = [len(rows) for rows in self.splits.series(split, schema, window=1)]
        return auto_views.plain_windows(auto_views.longest_window(lengths, sum(lengths)))

    def _build_dataset(self, split: str, plan: BatchPlan) -> WindowDataset:
        pieces = self.splits.pieces(split, plan.schema, plan.window)
        for index, piece in enumerate(pieces):
            count_windows(len(piece.values), plan.window, plan.stride, f"Series {index} of the {split} split")
        layout, chunks = Layout([piece.values for piece in pieces], plan.window, plan.stride), []
        if plan.graph is not None:
            if layout.n_channels == 1 and "own" not in describe(plan.graph):
                raise ValueError(
                    "Diagrams describe how channels move together, and this data has one channel. "
                    "Give graph=None for batches of raw windows alone."
                )
            with torch.device("cpu"):
                chunks = self._cache.chunks(
                    layout, plan.graph, self.max_dim, self.ranks, self._shows_progress
                )
        first_rows = np.array([piece.first_row for piece in pieces])
        labels = self.splits.labels(split, plan.schema, plan.window)
        return WindowDataset(layout, chunks, first_rows, labels, self.label_share)

    def _evaluation_loader(self, split: str) -> DataLoader | list[DataLoader]:
        if not self.has(split):
            warnings.warn(f"There is no {split} data. Give TadaDataModule {split}=...", stacklevel=2)
            return []
        dataset, ranks = self.dataset(split), self.ranks
        # Our own sampler, so that prediction too has equally many steps on every rank.
        sampler: Any = DistributedSampler(dataset, ranks.count, ranks.index, shuffle=False)
        return self._loader(dataset, sampler=sampler if ranks.count > 1 else None)

    def _loader(self, dataset: WindowDataset, **options: Any) -> DataLoader:
        collate: Any = already_collated
        return DataLoader(
            dataset, batch_size=self.batch_size, collate_fn=collate, num_workers=self.num_workers, **options
        )


class _NoLoaders(CombinedLoader):
    """Lightning would take an empty list for one loader without batches, and warn of it."""

    def __init__(self) -> None:
        super().__init__([], "sequential")

    @property
    def flattened(self) -> list[Any]:
        return []

    @flattened.setter
    def flattened(self, flattened: list[Any]) -> None:
        pass


def _depends_on_data(length: Any) -> bool:
    return isinstance(length, str | timedelta | np.timedelta64)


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
        seeds = {"train_seeds": train_seeds, "val_seeds": val_seeds, "test_seeds": test_seeds}
        self._save_settings(seeds | {"length": length, "modulus": modulus})
