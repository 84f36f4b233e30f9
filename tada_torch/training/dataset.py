"""The windows of one split, a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from tada_torch._compat.data import DatasetUpgrade
from tada_torch.fitting.schema import InputSchema
from tada_torch.nn.views.layout import Graph, Layout
from tada_torch.topology import Diagrams, collate_diagrams
from tada_torch.training._graphs import is_same_graph
from tada_torch.training._labels import count_classes, window_labels

__all__ = ["Batch"]


class Batch(NamedTuple):
    """`B` windows. Diagrams and windows are in the dtype that the data module serves."""

    diagrams: Diagrams  # None with graph=None, or for a TadaModule whose views need raw windows alone
    number: Tensor  # [B] of each window in its split
    series: Tensor  # [B] which series of the split it is from
    start: Tensor  # [B] its first row in that series, as it was given
    labels: Tensor | None  # [B] int64: 0 or 1, or the class
    windows: Tensor | None  # [B, W, D] only if raw windows were asked for


@dataclass(frozen=True, eq=False)
class BatchPlan:
    """The batches that a module needs."""

    window: int
    stride: int
    graph: Graph | None  # of the diagrams, if any are needed
    raw_windows: bool
    schema: InputSchema  # the channels, their order and the rate of the rows

    def has_dataset_of(self, other: "BatchPlan") -> bool:
        """Raw windows make no difference, since they are cut as they are served."""
        is_same_rows = (self.window, self.stride, self.schema) == (other.window, other.stride, other.schema)
        return is_same_rows and is_same_graph(self.graph, other.graph)


class WindowDataset(DatasetUpgrade, Dataset[Batch]):
    def __init__(
        self,
        layout: Layout,
        chunks: list[Diagrams],
        first_rows: np.ndarray,
        row_labels: Sequence[np.ndarray] | None,
        label_share: float,
    ) -> None:
        self.layout, self.chunks, self.first_rows = layout, chunks, first_rows
        self.labels, self.n_classes = None, 0
        if row_labels is not None:
            self.labels = torch.from_numpy(window_labels(layout, row_labels, label_share))
            self.n_classes = count_classes(row_labels)
        self.raw_windows, self.dtype = False, torch.float64
        self._chunk_bounds = np.cumsum([0, *(len(chunk.points) for chunk in chunks)])

    def __len__(self) -> int:
        return self.layout.count

    def check_both_classes(self, learner: str) -> None:
        if self.labels is None:
            raise ValueError(
                f"{learner} is trained on labels, and the training data has none. "
                "Give train=(values, labels) or files with a label column, or use an unsupervised head."
            )
        if self.labels.all() or not self.labels.any():
            raise ValueError(
                f"{learner} needs normal and anomalous windows, and the training data has one kind only. "
                "If the anomalies are shorter than half a window, lower label_share."
            )

    def __getitem__(self, number: int) -> Batch:
        return self.__getitems__([range(len(self))[number]])

    def __getitems__(self, wanted: Sequence[int]) -> Batch:
        # Sorted, so that each chunk is read once. Order within a batch means nothing to training.
        numbers = np.sort(wanted)
        homes = np.searchsorted(self._chunk_bounds, numbers, side="right") - 1
        parts = [
            self.chunks[home].select(torch.from_numpy(numbers[homes == home] - self._chunk_bounds[home]))
            for home in (np.unique(homes) if self.chunks else ())
        ]
        series, starts = self.layout.locate(numbers)
        batch = Batch(
            collate_diagrams(parts) if parts else None,  # type: ignore[arg-type]
            torch.from_numpy(numbers),
            torch.from_numpy(series),
            torch.from_numpy(starts + self.first_rows[series]),
            None if self.labels is None else self.labels[numbers].long(),
            self.layout.take(numbers) if self.raw_windows else None,
        )
        return in_dtype(batch, self.dtype)


def in_dtype(batch: Batch, dtype: torch.dtype) -> Batch:
    floats: dict[str, Any] = {"diagrams": batch.diagrams, "windows": batch.windows}
    return batch._replace(**{name: value.to(dtype) for name, value in floats.items() if value is not None})


def already_collated(batch: Batch) -> Batch:
    return batch
