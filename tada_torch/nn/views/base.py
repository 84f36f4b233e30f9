"""The core of a view: three methods to write, and a few that have a default."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch._compat.views import ReleasedViewMethods
from tada_torch.nn._fitted import FittedModule
from tada_torch.nn.views.abilities import summarise_each
from tada_torch.nn.views.layout import Layout, Stretch

__all__ = ["Evidence", "View"]

FLOAT32_MAX = 3.4e38


class Edges(NamedTuple):
    """For each pair of channels `[D, D]`: its usual distance, its present one, and how odd that is."""

    normal: np.ndarray
    now: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """What a view can say about some windows. `channels` `[D]` is how odd each one is; see `Explanation`."""

    channels: np.ndarray
    edges: Edges | None = None
    centers: dict[str, Any] | None = None
    diagram: list[np.ndarray] = field(default_factory=list)
    normal_diagram: list[np.ndarray] = field(default_factory=list)


class View(ReleasedViewMethods, FittedModule, ABC):
    """One way of finding a window unusual: `score(summarise(windows))`, from `[B, W, D]` to `[B]`.

    A subclass writes `summarise`, `estimate` and `score`, and `blame` to name channels. Held-out scoring,
    thresholds, streams, files and exports then work for it. Windows are float64, and NaN is a missing value.
    Scores may have any sign and scale. docs/views.md lists the optional abilities.

    Args:
        name: What events call this view.
        window: Rows in a window. With None, a detector makes one copy for each of its own sizes.

    >>> class Peaks(View):
    ...     def summarise(self, windows):
    ...         return windows.nan_to_num().abs().amax(1)
    ...     def estimate(self, summaries):
    ...         self.store(usual=summaries.mean(0))
    ...     def score(self, summaries):
    ...         return (summaries / self.usual).amax(1)
    >>> windows = torch.randn(100, 20, 3)
    >>> view = Peaks("peaks").fit(windows)
    >>> bool(view(10 * windows).min() > view(windows).max())
    True
    """

    # Rows at the start of a window that serve only as the past of the others, and are not scored.
    history = 0

    def __init__(self, name: str | None = None, window: int | None = None) -> None:
        super().__init__()
        self.name = name or type(self).__name__.removesuffix("View").lower()
        # 0 stands for "not yet known" in these two, since TorchScript needs one type for an attribute.
        self.window = 0 if window is None else whole_number("window", window, 2)
        self.n_channels = 0

    @abstractmethod
    def summarise(self, windows: Tensor) -> Tensor:
        """What matters in each window, `[B, ...]`. It may use what `prepare` learned, but not `estimate`."""

    @abstractmethod
    def estimate(self, summaries: Tensor) -> None:
        """Learn what is normal from any subset of the training summaries, and `store` it."""

    @abstractmethod
    def score(self, summaries: Tensor) -> Tensor:
        """A score for each summary, `[B]`, higher meaning more anomalous."""

    def blame(self, summaries: Tensor) -> Tensor:
        """How odd each channel is, `[B, D]`, in about standard deviations. By default none is named."""
        return summaries.new_zeros([summaries.shape[0], self.n_channels])

    def prepare(self, layout: Layout) -> None:
        """Learn from the training rows what `summarise` needs. By default that is nothing."""

    def summarise_stretch(self, stretch: Stretch) -> Tensor:
        """`summarise` for overlapping windows. A subclass may let them share their work."""
        return summarise_each(self, stretch)

    def evidence(self, windows: Tensor, baseline: dict[str, Tensor]) -> Evidence:
        """Why these windows, the loudest first, scored high. By default, their mean `blame`."""
        return Evidence(self.channel_scores(windows).mean(0).numpy())

    def store(self, **state: Tensor) -> None:
        """Keep tensors as attributes that are saved, exported and moved between devices with the view."""
        tensors = {name: torch.as_tensor(value) for name, value in state.items()}
        for name, tensor in tensors.items():
            if not hasattr(self, name):
                self.register_buffer(name, tensor.detach().clone())
        self._store(torch.float64, **tensors, fitted=torch.tensor(1.0))

    def mark_fitted(self) -> Self:
        """Allow `forward`, even if nothing was stored."""
        self.store()
        return self

    def fit(self, windows: Tensor) -> Self:
        """Learn from windows `[n, W, D]` that do not overlap much."""
        values = self._checked(windows.detach().cpu())
        _, length, self.n_channels = values.shape
        self.window = self.window or length
        device = next(self.buffers()).device
        with torch.device("cpu"), torch.no_grad():
            self.cpu().prepare(Layout(list(values.numpy()), length, length))
            self.estimate(self.summarise(values))
        return self.mark_fitted().to(device)

    def forward(self, windows: Tensor) -> Tensor:
        self._check_fitted()
        return in_dtype_of(windows, self.score(self.summarise(self._checked(windows))))

    def channel_scores(self, windows: Tensor) -> Tensor:
        """`blame` for raw windows, `[B, D]`."""
        self._check_fitted()
        return in_dtype_of(windows, self.blame(self.summarise(self._checked(windows))))

    def _checked(self, windows: Tensor) -> Tensor:
        if windows.dim() != 3 or (self.n_channels > 0 and windows.shape[2] != self.n_channels):
            channels = str(self.n_channels) if self.n_channels > 0 else "D"
            raise ValueError(f"Expected windows [B, W, {channels}], got {list(windows.shape)}.")
        # Squares and fourth powers overflow float32. Apple GPUs have nothing wider.
        return windows.float() if windows.is_mps else windows.double()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # What `store` made does not exist in a view that has not been fitted yet.
        for key, value in state_dict.items():
            name = key.removeprefix(prefix)
            if key.startswith(prefix) and "." not in name and not hasattr(self, name):
                self.register_buffer(name, value.detach().clone())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def in_dtype_of(windows: Tensor, scores: Tensor, limit: float = FLOAT32_MAX) -> Tensor:
    """Scores are float32, and still finite, for float32 windows. Otherwise they stay as wide as they are."""
    return scores.clamp(-limit, limit).float() if windows.dtype == torch.float32 else scores
