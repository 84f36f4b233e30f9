"""What a view may offer besides its core, and what stands in when it does not.

A view has an ability if it has the method or attribute of that name. The rest of the package asks through
the functions here, and so never needs a view's kind.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch.nn.views.layout import Graph, Layout, Stretch
from tada_torch.topology.windows import CHUNK_VALUES, sliding_windows

if TYPE_CHECKING:
    from tada_torch.nn.views.base import View

# From the latest rows, and a place for what several views derive from them, to the last window's score.
Quick = Callable[[np.ndarray, dict], float]
# Likewise to its blame for each channel, `[D]`.
QuickBlame = Callable[[np.ndarray, dict], np.ndarray]

# A subclass may replace these and still give the same score for the same fitted state.
_BESIDE_THE_SCORE = frozenset(
    {
        "become_further_state",
        "prepare",
        "re_prepare",
        "estimate",
        "re_estimate",
        "fit",
        "mark_fitted",
        "store",
    }
    | {"blame", "channel_scores", "center_scores", "evidence", "baseline", "direct_blame"}
    | {"feature_names", "features_of", "check_exportable", "usual_values", "extra_repr", "quick"}
)
_BESIDE_THE_SUMMARY = _BESIDE_THE_SCORE | {"score", "forward"}


@dataclass(frozen=True)
class Traits:
    """How a view wants to be fitted. It states any of these as an attribute of the same name."""

    # Whether `prepare` learns so much that, on short data, each fold needs to run it again.
    cross_fitted: bool = False
    # Blocks of the training data that are held out in turn, and the share of it left out on either side.
    n_folds: int = 10
    fold_margin: float = 0.0
    # The fewest summaries that `estimate` can do with, and the most that a fold gains from, which may be 0.
    least_summaries: int = 3
    most_summaries: int = 2000
    # A channel with fewer readings in a window than this escapes the view.
    least_readings: int = 0
    # Whether `prepare` and `estimate` learn all that a score depends on. They train no network.
    refittable: bool = True
    # Whether scores count standard deviations, or a power of them. Otherwise a fit measures their scale.
    standard_units: bool = False
    # A channel's usual blame in normal data, if it is more than that of one deviation.
    chance_blame: float = 0.0
    # If not 0, the score at which the view alarms by itself, however the other views' scores vary.
    own_limit: float = 0.0

    @classmethod
    def of(cls, view: View) -> Traits:
        return cls(
            **{trait.name: getattr(view, trait.name) for trait in fields(cls) if hasattr(view, trait.name)}
        )


def summarise_series(view: View, layout: Layout) -> Iterator[Tensor]:
    """The summaries of all the windows of a layout, in order and in chunks."""
    whole_series = _fast_path(view, "summarise_series", _BESIDE_THE_SUMMARY)
    return whole_series(layout) if whole_series else summarise_stretches(view, layout)


def summarise_stretches(view: View, layout: Layout) -> Iterator[Tensor]:
    fast = _fast_path(view, "summarise_stretch", _BESIDE_THE_SUMMARY)
    by_stretch = fast or partial(summarise_each, view)
    return layout.counted(map(by_stretch, layout.stretches()), view.name.capitalize())


def summarise_each(view: View, stretch: Stretch) -> Tensor:
    """Window by window, with no work shared."""
    windows = sliding_windows(stretch.rows, view.window, stretch.stride)[: stretch.count]
    batch_size = max(1, CHUNK_VALUES // 4 // (windows.shape[2] * max(windows.shape[1:])))
    return torch.cat([view.summarise(batch) for batch in windows.split(batch_size)])


def quick(view: View) -> Quick | None:
    """A faster way for streams to score one window with nothing missing, from the present state."""
    make = _fast_path(view, "quick", _BESIDE_THE_SCORE | {"summarise_stretch", "summarise_series"})
    return None if make is None else make()


class PowerMean(NamedTuple):
    """`mean(blame ** p) ** (1 / p)` over the last axis, for `p = 2 ** squarings`."""

    squarings: int

    def __call__(self, blame: np.ndarray) -> np.ndarray:
        for _ in range(self.squarings):
            blame = blame * blame
        return (blame.sum(-1) / blame.shape[-1]) ** 0.5**self.squarings


def score_from_blame(view: View) -> PowerMean | None:
    """The view's score as a function of its blame, if it is one."""
    if not hasattr(view, "squarings") or {"score", "forward"} & _replaced_since(view, "quick_blame"):
        return None
    return PowerMean(getattr(view, "squarings", 0))


def quick_blame(view: View) -> QuickBlame | None:
    """As `quick`, for a view whose score follows from its blame."""
    make = _fast_path(view, "quick_blame", _BESIDE_THE_SCORE - {"blame"})
    return None if make is None else make()


def re_prepare(view: View, layout: Layout) -> None:
    """`prepare` again, from rows that are ample and much like the last."""
    _ability(view, "re_prepare" if hasattr(type(view), "re_prepare") else "prepare")(layout)


def re_estimate(view: View, summaries: Tensor) -> None:
    """`estimate` again, from summaries much like the last."""
    is_offered = hasattr(type(view), "re_estimate") and "estimate" not in _replaced_since(view, "re_estimate")
    _ability(view, "re_estimate" if is_offered else "estimate")(summaries)


def become_further_state(view: View) -> None:
    """Tell a fitted copy that its next fit adds a normal state to the original's, and may have few rows."""
    _ability(view, "become_further_state")()


def feature_names(view: View) -> list[str]:
    """The names of the columns of `features_of`."""
    return _ability(view, "feature_names", default=[])()


def features_of(view: View, summaries: Tensor) -> Tensor:
    """What `TadaDetector.transform` gives for this view, `[B, F]`."""
    return _ability(view, "features_of", default=summaries.new_zeros([len(summaries), 0]))(summaries)


def baseline(view: View, layout: Layout, normal: np.ndarray) -> dict[str, Tensor]:
    """What `evidence` needs to know of the windows numbered `normal`. It is saved, but not exported."""
    return _ability(view, "baseline", default={})(layout, normal)


def direct_blame(view: View, rows: Tensor) -> Tensor | None:
    """A score for each channel, if some plainly moved by themselves in these rows `[history + L, D]`.

    It outranks the `evidence` of a louder view.
    """
    return _ability(view, "direct_blame")(rows)


def check_exportable(view: View, n_channels: int) -> None:
    """Raise an error that says why an exported file could not run this view."""
    _ability(view, "check_exportable")(n_channels)


def usual_values(view: View) -> Tensor | None:
    """Each channel's usual value, if the view knows it. An export is checked on windows near them."""
    return _ability(view, "usual_values")()


def graph_of(view: View) -> Graph | None:
    """The map from windows to distances between channels, if the view has one. The report draws it."""
    return getattr(view, "graph", None)


def _ability(view: View, name: str, default: Any = None) -> Callable[..., Any]:
    # Asked of the class, since a view may well store a tensor under such a name.
    return getattr(view, name) if hasattr(type(view), name) else lambda *_: default


def _fast_path(view: View, name: str, unrelated: frozenset[str]) -> Callable[..., Any] | None:
    """The method `name`, unless the formula that it stands for has been changed since it was written."""
    if not hasattr(type(view), name):
        return None
    # A view may vouch for a fast path, as one does whose state was fitted by it.
    is_valid = name in getattr(view, "valid_fast_paths", ()) or _replaced_since(view, name) <= unrelated
    return getattr(view, name) if is_valid else None


def _replaced_since(view: View, name: str) -> set[str]:
    """The methods of the class that defines `name` which a subclass, or the instance, has replaced."""
    later: set[str] = set()
    for holder in (view, *type(view).__mro__):
        if name in vars(holder):
            break
        later.update(vars(holder))
    return {
        method for method in later if not method.startswith("__") and callable(getattr(holder, method, 0))
    }
