"""What subclasses of `View` that were written for release 0.3.0 rely on."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from tada_torch.nn.views.abilities import summarise_stretches


class ReleasedViewMethods:
    """The optional abilities were methods of `View`, which a subclass may call through `super()`."""

    def summarise_series(self: Any, layout: Any) -> Iterator[Tensor]:
        return summarise_stretches(self, layout)

    def quick(self) -> Any:
        return None

    def re_estimate(self: Any, summaries: Tensor) -> None:
        self.estimate(summaries)

    def feature_names(self) -> list[str]:
        return []

    def features_of(self, summaries: Tensor) -> Tensor:
        return summaries.new_zeros([summaries.shape[0], 0])

    def baseline(self, layout: Any, normal: np.ndarray) -> dict[str, Tensor]:
        return {}

    def direct_blame(self, rows: Tensor) -> Tensor | None:
        return None

    def check_exportable(self, n_channels: int) -> None:
        pass

    def usual_values(self) -> Tensor | None:
        return None

    def center_scores(self, windows: Tensor) -> Tensor:
        return windows.new_zeros([windows.shape[0], 0])

    def sized(self: Any, window: int, n_channels: int) -> Any:
        view = copy.deepcopy(self)
        view.window, view.n_channels = self.window or window, n_channels
        return view
