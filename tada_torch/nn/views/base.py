"""The contract between a view and everything that fits, scores, explains, saves or exports it."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch.nn._fitted import FittedModule
from tada_torch.nn.views.layout import Layout, Stretch
from tada_torch.topology.windows import CHUNK_VALUES, sliding_windows

__all__ = ["View"]

# From the latest rows, and a place for what several views derive from them, to the last window's score.
Quick = Callable[[np.ndarray, dict], float]


class Edges(NamedTuple):
    """For each pair of channels `[D, D]`: its usual distance, its present one, and how odd that is."""

    normal: np.ndarray
    now: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """What a view can say about some windows. See `Explanation`."""

    channels: np.ndarray
    edges: Edges | None = None
    centers: dict[str, Any] | None = None
    diagram: list[np.ndarray] = field(default_factory=list)
    normal_diagram: list[np.ndarray] = field(default_factory=list)


class View(FittedModule):
    """One way of finding a window unusual: `score(summarise(windows))`, from `[B, W, D]` to `[B]`.

    A subclass writes `summarise`, `estimate` and `score`, and `blame` to name channels. Held-out scoring,
    thresholds, streams, files and exports then work for it. Windows are float64, and NaN is a missing value.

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

    # Whether `prepare` learns so much that, on short data, each fold needs its own.
    cross_fitted = False
    # Blocks of the training data that are held out in turn, and the share of it left out on either side.
    n_folds, fold_margin = 10, 0.0
    # Whether the score is to be joined with others by its logarithm. If one view's is, all are.
    logarithmic = False
    # Rows at the start of a window that serve only as the past of the others, and are not scored.
    history = 0
    # A channel with fewer readings in a window than this escapes the view.
    least_readings = 0
    # The fewest summaries that `estimate` can do with, and the most that a fold gains from.
    least_summaries, most_summaries = 3, 2000

    def __init__(self, name: str | None = None, window: int | None = None) -> None:
        super().__init__()
        self.name = name or type(self).__name__.removesuffix("View").lower()
        self.window = 0 if window is None else whole_number("window", window, 2)
        self.n_channels = 0  # Any number, until the view is fitted.

    def summarise(self, windows: Tensor) -> Tensor:
        """What matters in each window, `[B, ...]`. It may use what `prepare` learned, but not `estimate`."""
        raise NotImplementedError("A view needs a method summarise(windows).")

    def estimate(self, summaries: Tensor) -> None:
        """Learn what is normal from any subset of the training summaries, and `store` it."""
        raise NotImplementedError("A view needs a method estimate(summaries).")

    def score(self, summaries: Tensor) -> Tensor:
        """A score for each summary, `[B]`, higher meaning more anomalous."""
        raise NotImplementedError("A view needs a method score(summaries).")

    def blame(self, summaries: Tensor) -> Tensor:
        """How odd each channel is, `[B, D]`, in about standard deviations. By default none is named."""
        return summaries.new_zeros([summaries.shape[0], self.n_channels])

    def store(self, **state: Tensor) -> None:
        """Keep tensors as attributes that are saved, exported and moved between devices with the view."""
        for name, value in state.items():
            if not hasattr(self, name):
                self.register_buffer(name, torch.as_tensor(value).detach().clone())
        wide = {name: torch.as_tensor(value) for name, value in state.items()}
        self._store(torch.float64, **wide, fitted=torch.tensor(1.0))

    def forward(self, windows: Tensor) -> Tensor:
        self._check_fitted()
        scores = self.score(self.summarise(self._checked(windows)))
        return scores.clamp(-3.4e38, 3.4e38).float() if windows.dtype == torch.float32 else scores

    def fit(self, windows: Tensor) -> Self:
        """Learn from windows `[n, W, D]` that do not overlap much."""
        values = self._checked(windows.detach().cpu())
        self.window, self.n_channels = self.window or values.shape[1], values.shape[2]
        device = next(self.buffers()).device
        with torch.device("cpu"), torch.no_grad():
            self.cpu().prepare(Layout(list(values.numpy()), values.shape[1], values.shape[1]))
            self.estimate(self.summarise(values))
        return self.mark_fitted().to(device)

    def channel_scores(self, windows: Tensor) -> Tensor:
        """`blame` for raw windows, `[B, D]`."""
        self._check_fitted()
        scores = self.blame(self.summarise(self._checked(windows)))
        return scores.float() if windows.dtype == torch.float32 else scores

    @torch.jit.export
    def center_scores(self, windows: Tensor) -> Tensor:
        """The score of each ATOL centre: `[B, 0]` for a view that has none."""
        return windows.new_zeros([windows.shape[0], 0])

    # A view may replace any of the following, to be faster or to say more.

    def prepare(self, layout: Layout) -> None:
        """Learn from the training rows what `summarise` needs."""

    def summarise_stretch(self, stretch: Stretch) -> Tensor:
        """`summarise` for overlapping windows, which may share their work."""
        windows = sliding_windows(stretch.rows, self.window, stretch.stride)[: stretch.count]
        each = max(1, CHUNK_VALUES // 4 // (windows.shape[2] * max(windows.shape[1:])))
        return torch.cat([self.summarise(part) for part in windows.split(each)])

    def summarise_series(self, layout: Layout) -> Iterator[Tensor]:
        """The summaries of all the windows of a layout, in order and in chunks."""
        return layout.counted(map(self.summarise_stretch, layout.stretches()), self.name.capitalize())

    def quick(self) -> Quick | None:
        """A faster way for streams to score one window with nothing missing, from the present state."""
        return None

    def re_estimate(self, summaries: Tensor) -> None:
        """`estimate` again, from summaries much like the last."""
        self.estimate(summaries)

    def feature_names(self) -> list[str]:
        """The names of the columns of `features_of`."""
        return []

    def features_of(self, summaries: Tensor) -> Tensor:
        """What `TadaDetector.transform` gives for this view, `[B, F]`."""
        return summaries.new_zeros([summaries.shape[0], 0])

    def baseline(self, layout: Layout, normal: np.ndarray) -> dict[str, Tensor]:
        """What `evidence` needs to know of the windows numbered `normal`. It is saved, but not exported."""
        return {}

    def evidence(self, windows: Tensor, baseline: dict[str, Tensor]) -> Evidence:
        """Why these windows, the loudest first, scored high."""
        return Evidence(self.channel_scores(windows).mean(0).numpy())

    def direct_blame(self, rows: Tensor) -> Tensor | None:
        """A score for each channel, if some plainly moved by themselves in these rows `[history + L, D]`.

        It outranks the `evidence` of a louder view.
        """
        return None

    def check_exportable(self, n_channels: int) -> None:
        """Raise an error that says why an exported file could not run this view."""

    def usual_values(self) -> Tensor | None:
        """Each channel's usual value, if the view knows it. An export is checked on windows near them."""
        return None

    def original(self) -> "View":
        """The view as it was trained, if further normal states have been added to it."""
        return self

    def states(self) -> list[tuple["View", float]]:
        return [(self, 1.0)]

    def sized(self, window: int, n_channels: int) -> Self:
        """A copy for a detector with this window, unless the view has a window of its own."""
        view = copy.deepcopy(self)
        view.window, view.n_channels = self.window or window, n_channels
        return view

    def mark_fitted(self) -> Self:
        self.store()
        return self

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
