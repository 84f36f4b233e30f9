"""Apply a scorer to whole series, sharing the work of overlapping windows. All of it runs on the CPU."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from tada_torch.nn import Scorer, View
from tada_torch.nn.views.layout import Layout, Shared


@contextmanager
def cpu_work() -> Iterator[None]:
    """No gradients, and new tensors on the CPU whatever the default device is."""
    with torch.no_grad(), nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


def on_cpu(scorer: Scorer) -> Scorer:
    """The scorer itself, or a copy if its user has moved it to another device."""
    moved = any(tensor.device.type != "cpu" for tensor in chain(scorer.buffers(), scorer.parameters()))
    return copy.deepcopy(scorer).cpu() if moved else scorer


def layouts_of(scorer: Scorer, series: Sequence[np.ndarray], shared: Shared | None = None) -> list[Layout]:
    """For each view, all its windows from the first row on."""
    shared = replace(shared or Shared(), reach=scorer.window, results={})
    return [Layout(series, view.window, scorer.stride, shared) for view in scorer.each_view()]


def trailing_layouts(scorer: Scorer, values: np.ndarray, shared: Shared | None = None) -> list[Layout]:
    """For each view, the windows that end where the scorer's windows end."""
    layouts = layouts_of(scorer, [values], shared)
    return [replace(layout, series=[values[scorer.window - layout.window :]]) for layout in layouts]


def checked_scores(view: View, summaries: Tensor) -> np.ndarray:
    scores = view.score(summaries).double().numpy()
    if scores.shape != (len(summaries),):
        raise ValueError(f"The {view.name} view must give scores [B], but gave {list(scores.shape)}.")
    if np.isnan(scores).any():
        raise ValueError(
            f"The {view.name} view gave NaN scores, which could never alarm. A view of your own must cope "
            "with missing values; a trained head may have diverged, or have run in half precision."
        )
    return scores


def scores_of(view: View, layout: Layout) -> np.ndarray:
    return np.concatenate([checked_scores(view, summaries) for summaries in view.summarise_series(layout)])


def view_scores(scorer: Scorer, layouts: Sequence[Layout]) -> list[np.ndarray]:
    """Each view's own score for each of its windows."""
    return list(map(scores_of, scorer.each_view(), layouts))


def contributions(scorer: Scorer, scores: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [scorer.contribution(index, torch.from_numpy(own)).numpy() for index, own in enumerate(scores)]


def window_scores(scorer: Scorer, values: np.ndarray, shared: Shared | None = None) -> np.ndarray:
    """What `scorer` gives for each of its windows."""
    return np.sum(
        contributions(scorer, view_scores(scorer, trailing_layouts(scorer, values, shared))), axis=0
    )


def features(scorer: Scorer, values: np.ndarray, shared: Shared) -> np.ndarray:
    originals = [view.original() for view in scorer.each_view()]
    parts = [
        np.concatenate([view.features_of(part).numpy() for part in view.summarise_series(layout)])
        for view, layout in zip(originals, trailing_layouts(scorer, values, shared), strict=True)
        if view.feature_names()
    ]
    if not parts:
        raise ValueError("Only the topology view has features. Add 'topology' to views.")
    return np.concatenate(parts, axis=1)
