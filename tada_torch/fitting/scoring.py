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
from tada_torch.nn.views import abilities
from tada_torch.nn.views.either import EitherView, original
from tada_torch.nn.views.layout import Layout, Shared
from tada_torch.recipes.rows import WindowScores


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
    series = list(map(scorer.inputs, series))
    return [Layout(series, view.window, scorer.stride, shared) for view in scorer.each_view()]


def trailing_layouts(scorer: Scorer, values: np.ndarray, shared: Shared | None = None) -> list[Layout]:
    """For each view, the windows that end where the scorer's windows end."""
    layouts = layouts_of(scorer, [values], shared)
    return [replace(layout, series=[layout.series[0][scorer.window - layout.window :]]) for layout in layouts]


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
    return np.concatenate([checked_scores(view, chunk) for chunk in abilities.summarise_series(view, layout)])


def scores_and_blame(view: View, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """`[n]` and `[n, D]`. An updated view gives those of the state that suits each window best."""
    if isinstance(view, EitherView):
        scores, blame = map(
            np.stack, zip(*(scores_and_blame(member, layout) for member in view.members), strict=True)
        )
        scores *= np.array(view.factors)[:, None]
        best = scores.argmin(0), np.arange(layout.count)
        return scores[best], blame[best]
    chunks = [
        (checked_scores(view, chunk), view.blame(chunk).numpy())
        for chunk in abilities.summarise_series(view, layout)
    ]
    scores, blame = map(np.concatenate, zip(*chunks, strict=True))
    if not blame.shape[1]:  # A view that serves any number of channels names none.
        return scores, np.zeros((len(scores), layout.series[0].shape[1]))
    return scores, np.fmax(blame, 0)


def series_scores(
    scorer: Scorer, values: np.ndarray, shared: Shared, known: Sequence[np.ndarray] | None = None
) -> list[WindowScores]:
    """Each view's scores for one unbroken series. Those in `known` are kept, where they are not NaN."""
    found = []
    for index, layout in enumerate(layouts_of(scorer, [values], shared)):
        view = scorer.views[index]
        if len(values) < view.window:
            found.append(WindowScores(np.empty(0)))
            continue
        regular = np.full(layout.count, np.nan) if known is None else known[index]
        if np.isnan(regular).any():
            regular = np.where(np.isnan(regular), scores_of(view, layout), regular)
        last = None
        if (len(values) - view.window) % scorer.stride:
            window = torch.from_numpy(np.array(layout.series[0][None, -view.window :], dtype=np.float64))
            (last,) = checked_scores(view, view.summarise(window))
        found.append(WindowScores(regular, last))
    return found


def contributions(scorer: Scorer, scores: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [scorer.contribution(index, torch.from_numpy(part)).numpy() for index, part in enumerate(scores)]


def window_scores(scorer: Scorer, values: np.ndarray, shared: Shared | None = None) -> np.ndarray:
    """What `scorer` gives for each of its windows."""
    by_view = list(map(scores_of, scorer.each_view(), trailing_layouts(scorer, values, shared)))
    return np.sum(contributions(scorer, by_view), axis=0)


def features(scorer: Scorer, values: np.ndarray, shared: Shared) -> np.ndarray:
    parts = []
    for view, layout in zip(
        map(original, scorer.each_view()), trailing_layouts(scorer, values, shared), strict=True
    ):
        if abilities.feature_names(view):
            chunks = abilities.summarise_series(view, layout)
            parts.append(np.concatenate([abilities.features_of(view, chunk).numpy() for chunk in chunks]))
    if not parts:
        raise ValueError("Only the topology and signals views have features. Add 'topology' to views.")
    return np.concatenate(parts, axis=1)
