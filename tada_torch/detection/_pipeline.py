"""The order in which a scorer is fitted, and its application to whole series.

The detector and the Lightning module both run these functions.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from tada_torch._checks import number_between
from tada_torch.detection._layout import Layout, spread_evenly
from tada_torch.nn import LevelView, MahalanobisHead, SwingView, TopologyView
from tada_torch.nn._atol_fit import share_of
from tada_torch.nn.ranks import ALONE, Ranks
from tada_torch.nn.scorer import View
from tada_torch.topology import Diagrams, series_diagrams
from tada_torch.topology.windows import CHUNK_VALUES

_MOST_FOLD_WINDOWS = 20_000
_MOST_SUMMARIES = 2_000
# A loop in a few normal windows is left out by the MCD, and would then score in the billions. So a
# feature's deviation counts as at least this share of one point's weight.
DEFAULT_MIN_STD = 0.03


def diagrams_of(view: TopologyView, layout: Layout, progress: bool = False) -> Iterator[Diagrams]:
    with progress_bar(layout.count, f"Diagrams, window {view.window}", progress) as bar:
        for values in layout.series:
            for chunk in series_diagrams(values, view.window, layout.stride, view.max_dim, view.graph):
                bar.update(len(chunk.points))
                yield chunk


def progress_bar(total: int, title: str, shown: bool) -> tqdm:
    """A bar that appears only if the work turns out to be long."""
    return tqdm(total=total, desc=title, unit=" windows", delay=1.5, leave=False, disable=not shown)


@torch.no_grad()
def features_of(view: TopologyView, layout: Layout, chunks: Iterable[Diagrams], first: int = 0) -> Tensor:
    """`view.embed`, on the CPU, from the diagrams of the windows numbered from `first` on."""
    device, features = view.precision.device, []
    for chunk in chunks:
        count = len(chunk.points)
        step = _windows_per_chunk(layout) if view.encoder else count
        for start in range(0, count, max(step, 1)):
            part = chunk.select(slice(start, start + step))
            windows = None
            if view.encoder is not None:
                windows = layout.take(first + start + np.arange(len(part.points))).to(device)
            features.append(view.embed(part.to(device), windows).cpu())
        first += count
    return torch.cat(features) if features else torch.empty(0, dtype=torch.float64)


@torch.no_grad()
def score_features(view: TopologyView, features: Tensor) -> np.ndarray:
    parts = features.split(1 << 16)
    return torch.cat([view.score(part.to(view.precision.device)).cpu() for part in parts]).double().numpy()


@torch.no_grad()
def view_scores(view: View, layout: Layout, progress: bool = False) -> np.ndarray:
    """One view's own score for each window."""
    if isinstance(view, TopologyView):
        return score_features(view, features_of(view, layout, diagrams_of(view, layout, progress)))
    with progress_bar(layout.count, f"{view.name.title()}s", progress) as bar:
        return _raw_scores(view, layout.chunks(), bar)


def _raw_scores(view: LevelView | SwingView, chunks: Iterable[Tensor], bar: tqdm) -> np.ndarray:
    scores = []
    for windows in chunks:
        scores.append(view(windows))
        bar.update(len(windows))
    return torch.cat(scores).numpy()


def check_min_std(min_std: float) -> float:
    return number_between("min_std", min_std, 0, 1000)


def check_enough_windows(layout: Layout, n_features: int) -> None:
    if layout.count > n_features:
        return
    lengths = [len(values) for values in layout.series]
    rows = sum(lengths) + (n_features + 1 - layout.count) * layout.stride
    rows -= max((length - layout.window) % layout.stride for length in lengths)
    strides = range(layout.stride - 1, 0, -1)
    enough = next((s for s in strides if Layout(layout.series, layout.window, s).count > n_features), None)
    remedy = f"use a stride of {enough}" if enough else "use a shorter window or fewer centres"
    raise ValueError(
        f"{sum(lengths)} rows give {layout.count} windows, and {n_features} features need at least "
        f"{n_features + 1}. Give at least {rows} rows, or {remedy}."
    )


def fit_topology(
    view: TopologyView,
    layout: Layout,
    chunks: Sequence[Diagrams],
    min_std: float,
    ranks: Ranks = ALONE,
    keep_centers: bool = False,
) -> Tensor:
    """Fit the centres, then the encoder's input scale, then the head. Returns the features."""
    if isinstance(view.head, MahalanobisHead):
        check_enough_windows(layout, view.head.n_features)
    if not any(bool(chunk.weights.any()) for chunk in chunks):
        raise ValueError(
            "No window of the training data has two channels that vary, so there is nothing to learn. "
            "Check for constant or missing data, or use a longer window."
        )
    if not keep_centers:
        view.atol.fit(chunks, distributed=ranks.count > 1)
    if view.encoder is not None and hasattr(view.encoder, "fit"):
        view.encoder.fit(layout.take(_sample_numbers(layout)).to(view.precision.device))  # type: ignore[operator]
    own = features_of(view, layout, share_of(list(chunks), ranks), ranks.share(layout.count).start)
    features = torch.cat(ranks.gather(own)) if ranks.count > 1 else own
    inputs = view.head_input(features).to(view.precision.device)
    width = inputs.shape[1]
    if getattr(view.head, "n_features", width) != width:
        raise ValueError(
            f"The head expects {view.head.n_features} features, but the ATOL layer and the encoder give "
            f"{width}. Set the head's n_features to {width}."
        )
    if isinstance(view.head, MahalanobisHead):
        is_atol = torch.arange(width) < view.atol.out_features
        view.head.fit(inputs, min_std=is_atol * min_std * _point_weight(view, chunks))
    elif hasattr(view.head, "fit"):
        view.head.fit(inputs)  # type: ignore[operator]
    if view.guard is not None:
        view.guard.fit(features[:, -view.n_extremes :])
    return features


def _point_weight(view: TopologyView, chunks: Sequence[Diagrams]) -> float:
    """The mean weight of a diagram point."""
    if view.atol.weighting == "constant":
        return 1.0
    weights = (view.atol._weigh(*chunk)[1] for chunk in chunks)
    mass, count = np.sum([(float(part.sum()), int(part.count_nonzero())) for part in weights], axis=0)
    return float(mass / max(count, 1))


def held_out_topology(view: TopologyView, layout: Layout, features: Tensor) -> np.ndarray:
    """Score each block of windows with a Mahalanobis head that has seen none of its rows.

    The centres stay: they are a summary of tens of points from every window, which no block can bend.
    Other heads cannot be refitted cheaply, and a block keeps its in-sample scores if too little is left.
    """
    scores = score_features(view, features)
    if isinstance(view.head, MahalanobisHead):
        candidates = spread_evenly(np.arange(layout.count), _MOST_FOLD_WINDOWS)
        head = copy.deepcopy(view.head)
        spare = TopologyView(view.window, view.atol, head)
        spare.guard = view.guard
        for block, apart in layout.folds(candidates):
            if apart.sum() >= 2 * head.n_features + 2:
                head._refit(view.head_input(features[candidates[apart]]))
                scores[block.start : block.stop] = score_features(spare, features[block.start : block.stop])
    return scores


def fit_level(view: LevelView, layout: Layout, progress: bool = False) -> np.ndarray:
    """Fit the view, and return held-out scores as `held_out_topology` does."""
    numbers = _sample_numbers(layout)
    windows = view._screen(layout.take(numbers))
    counted, stand_ins = numbers, None
    if view.statistic == "shift" and layout.independent > len(numbers):
        # A window gives this statistic one sample only, so the windows that fit in memory are too few.
        counted = spread_evenly(np.arange(layout.count), min(int(layout.independent), _MOST_SUMMARIES))
        parts = np.array_split(counted, -(-len(counted) // len(numbers)))
        stand_ins = view._screen(torch.cat([view._stand_ins(layout.take(part)) for part in parts]))
    independent = min(layout.independent, len(counted))
    scores = []
    with progress_bar(layout.count, "Levels", progress) as bar:
        for (block, apart), (_, counts) in zip(layout.folds(numbers), layout.folds(counted), strict=True):
            if apart.sum() < 3:
                apart, counts = np.ones_like(apart), np.ones_like(counts)
            others = None if stand_ins is None else stand_ins[counts]
            view._estimate(windows[apart], independent * counts.mean(), others)
            scores.append(_raw_scores(view, layout.chunks(block), bar))
    view._estimate(windows, independent, stand_ins)
    return np.concatenate(scores)


def fit_swing(view: SwingView, layout: Layout, progress: bool = False) -> np.ndarray:
    """Fit the view, and return held-out scores as `held_out_topology` does."""
    numbers = spread_evenly(np.arange(layout.count), _MOST_SUMMARIES)
    step = _windows_per_chunk(layout)
    parts = (view._measure(layout.take(numbers[at : at + step])) for at in range(0, len(numbers), step))
    variances, counts = (torch.cat(column) for column in zip(*parts, strict=True))
    scores = []
    with progress_bar(layout.count, "Swings", progress) as bar:
        for block, apart in layout.folds(numbers):
            apart = apart if apart.sum() >= 3 else np.ones_like(apart)
            view._estimate(variances[apart], counts[apart])
            scores.append(_raw_scores(view, layout.chunks(block), bar))
    view._estimate(variances, counts)
    return np.concatenate(scores)


def _windows_per_chunk(layout: Layout) -> int:
    return max(1, CHUNK_VALUES // (layout.window * layout.series[0].shape[1]))


def _sample_numbers(layout: Layout) -> np.ndarray:
    """Windows that stand for all: four to a window's length, within a fixed amount of memory."""
    affordable = max(32, 2 * CHUNK_VALUES // (layout.window * layout.series[0].shape[1]))
    return spread_evenly(np.arange(layout.count), min(affordable, math.ceil(4 * layout.independent)))
