"""Fit any view, and score each block of the training data with an estimate that has not seen it.

Rows next to a block are left out with it, since they share its noise. This is hv-block
cross-validation (Racine, 2000).
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, pairwise
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from tada_torch.fitting.scoring import checked_scores
from tada_torch.nn import View
from tada_torch.nn.views.abilities import Traits, re_estimate, re_prepare, summarise_series
from tada_torch.nn.views.layout import Layout, spread_evenly
from tada_torch.topology.windows import CHUNK_VALUES

_KEPT_VALUES = 16 * CHUNK_VALUES
# With more rows than this for each channel, a fit is no better on its own rows than on new ones.
_AMPLE_ROWS = 300
# Views share their folds if the data holds this many of the longest window, and is wide enough to gain by it.
_SHARED_WINDOWS, _SHARED_CHANNELS = 16, 64


def folds(
    layout: Layout, candidates: np.ndarray, count: int = 10, margin: int = 0
) -> Iterator[tuple[range, np.ndarray]]:
    """Blocks in time, each with a mask of the `candidates` that are over `margin` windows clear of it."""
    edges, reach = np.unique(np.linspace(0, layout.count, count + 1).astype(int)), layout.overlap + margin
    for start, stop in pairwise(edges):
        yield range(start, stop), (candidates <= start - reach) | (candidates >= stop - 1 + reach)


@torch.no_grad()
def fit_view(view: View, layout: Layout) -> np.ndarray:
    """Fit the view to all the windows, and return their held-out scores."""
    view.n_channels = layout.n_channels
    view.prepare(layout)
    if not Traits.of(view).most_summaries:
        return held_out_scores(view.mark_fitted(), layout)
    numbers, kept = estimate_view(view, layout)
    return _held_out(view.mark_fitted(), layout, numbers, kept)


@torch.no_grad()
def estimate_view(view: View, layout: Layout) -> tuple[np.ndarray, Tensor]:
    """Estimate a view that is prepared. Returns the numbers of the windows used, and their summaries."""
    numbers, kept = _keep_some(summarise_series(view, layout), layout.count)
    view.estimate(kept)
    return numbers, kept


@torch.no_grad()
def held_out_scores(view: View, layout: Layout) -> np.ndarray:
    """The scores that `fit_view` gives, for a view that is fitted already."""
    if not Traits.of(view).most_summaries:
        return np.concatenate([checked_scores(view, chunk) for chunk in _unseen_summaries(view, layout)])
    return _held_out(view, layout, *_keep_some(summarise_series(view, layout), layout.count))


def _unseen_summaries(view: View, layout: Layout) -> Iterator[Tensor]:
    """Each block's summaries, from a view that was prepared without the block."""
    spare, traits = copy.deepcopy(view), Traits.of(view)
    prepare = partial(re_prepare, spare) if _is_ample(layout) else spare.prepare
    cut = _cut_like_others(layout)
    margin = int(traits.fold_margin * cut.count)
    blocks, gaps = ([block for block, _ in folds(one, np.empty(0), traits.n_folds)] for one in (layout, cut))
    for block, gap in zip(blocks, gaps, strict=True):
        rest = replace(cut.without(range(gap.start - margin, gap.stop + margin)), window=layout.window)
        prepare(rest if rest.n_rows >= layout.n_rows / 3 else layout)
        yield from summarise_series(spare, layout.within(block))


def _cut_like_others(layout: Layout) -> Layout:
    """The layout of the longest window, if all views can afford its gaps. They then share each forecast."""
    reach = max(layout.window, layout.shared.reach)
    is_long = len(layout.series[0]) >= _SHARED_WINDOWS * max(reach, layout.stride)
    if len(layout.series) == 1 and is_long and layout.n_channels >= _SHARED_CHANNELS:
        return replace(layout, window=reach)
    return layout


def _is_ample(layout: Layout) -> bool:
    return layout.n_rows >= _AMPLE_ROWS * layout.n_channels


def _keep_some(chunks: Iterator[Tensor], count: int) -> tuple[np.ndarray, Tensor]:
    """All the summaries if memory allows, or else an even sample, with the numbers of their windows."""
    first = next(chunks)
    numbers = spread_evenly(np.arange(count), max(64, _KEPT_VALUES // max(1, first[0].numel())))
    kept, start = first.new_empty([len(numbers), *first.shape[1:]]), 0
    for chunk in chain([first], chunks):
        low, high = np.searchsorted(numbers, [start, start + len(chunk)])
        kept[low:high] = chunk if high - low == len(chunk) else chunk[numbers[low:high] - start]
        start += len(chunk)
    return numbers, kept


def _held_out(view: View, layout: Layout, numbers: np.ndarray, kept: Tensor) -> np.ndarray:
    """A block keeps its in-sample scores if too little is left without it."""
    traits = Traits.of(view)
    candidates = spread_evenly(np.arange(len(numbers)), traits.most_summaries)
    blocks = list(folds(layout, numbers[candidates], traits.n_folds, int(traits.fold_margin * layout.count)))
    chunks: Iterable[Tensor] = [kept]
    if traits.cross_fitted and not _is_ample(layout):
        chunks = _unseen_summaries(view, layout)
    elif len(kept) < layout.count:
        chunks = summarise_series(view, layout)
    spare, scores = copy.deepcopy(view), []
    for index, pieces in groupby(_cut(chunks, [block.stop for block, _ in blocks]), key=itemgetter(0)):
        _, apart = blocks[index]
        judge = view
        if apart.sum() >= traits.least_summaries:
            re_estimate(spare, kept[candidates[apart]])
            judge = spare
        scores += [checked_scores(judge, piece) for _, piece in pieces]
    return np.concatenate(scores)


def _cut(chunks: Iterable[Tensor], stops: list[int]) -> Iterator[tuple[int, Tensor]]:
    """Pieces of consecutive chunks that each lie in one block, with that block's index."""
    start = 0
    for chunk in chunks:
        while len(chunk):
            index = int(np.searchsorted(stops, start, side="right"))
            piece = chunk[: min(stops[index] - start, 1 << 16)]
            chunk, start = chunk[len(piece) :], start + len(piece)
            yield index, piece
