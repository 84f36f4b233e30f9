"""Each view's score, and its blame for each channel, for the windows that end at some rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch.fitting.scoring import cpu_work, scores_and_blame, scores_of
from tada_torch.nn import Layout, Scorer
from tada_torch.nn.views import abilities
from tada_torch.nn.views.either import original
from tada_torch.nn.views.layout import Shared

# A window that scores this many times its held-out score holds a fault that was blanked for the fit.
_BLANKED = 1.5
# Historians write the largest double for a bad value. Its square would overflow, and a view give NaN.
LARGEST_READING = 1e150


class Judged(NamedTuple):
    scores: np.ndarray  # [n, V], NaN until a view's window is full
    blames: np.ndarray  # [n, V, D]


class Judges:
    """The views' fast paths for long blocks, and for one window in NumPy."""

    def __init__(self, scorer: Scorer, held_out: Sequence[np.ndarray] = (), with_blame: bool = True) -> None:
        self.scorer, self.held_out, self.with_blame = scorer, held_out, with_blame
        self.windows = [view.window for view in scorer.each_view()]
        self.means = [abilities.score_from_blame(original(view)) for view in scorer.each_view()]

    def __call__(self, rows: Tensor, ends: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """As the engine asks."""
        unseen, counts = len(rows) - int(seen), ends.numpy()
        readings = rows.clamp(-LARGEST_READING, LARGEST_READING).numpy()
        judged = self.of_rows(readings[max(unseen, 0) :], counts - max(unseen, 0))
        scores = self.with_held_out(judged.scores, counts - unseen, self.held_out)
        return torch.from_numpy(scores), torch.from_numpy(judged.blames)

    def of_rows(self, rows: np.ndarray, ends: np.ndarray) -> Judged:
        """`ends` count `rows`, and are a stride apart. The last may come sooner."""
        shape = len(ends), len(self.windows)
        judged = Judged(np.full(shape, np.nan), np.zeros((*shape, self.scorer.n_channels)))
        regular = len(ends) - (len(ends) > 1 and ends[-1] - ends[-2] != self.scorer.stride)
        for part in (slice(0, regular), slice(regular, len(ends))):
            if len(some := ends[part]):
                start = max(0, some[0] - self.scorer.window)
                self._fill(rows[start : some[-1]], some - start, judged.scores[part], judged.blames[part])
        return judged

    def with_held_out(
        self, scores: np.ndarray, ends: np.ndarray, held_out: Sequence[np.ndarray]
    ) -> np.ndarray:
        """`held_out` has a scan's scores for each view's windows from row 0 on, or NaN."""
        scores, stride = scores.copy(), self.scorer.stride
        for index, known in enumerate(held_out):
            starts = ends - self.windows[index]
            is_known = (starts >= 0) & (starts % stride == 0)
            unseen, seen = known[starts[is_known] // stride], scores[is_known, index]
            scores[is_known, index] = np.where(seen < _BLANKED * unseen, unseen, seen)
        return scores

    @cached_property
    def _quick(self) -> list[tuple[Any, Any]]:
        """For each view, a fast way to one window's blame and so to its score, or to its score alone."""
        views = self.scorer.each_view()
        if self.with_blame:
            ways = list(zip(map(abilities.quick_blame, views), self.means, strict=True))
            return ways if all(map(all, ways)) else []
        scores = list(map(abilities.quick, views))
        return [(score, None) for score in scores] if all(scores) else []

    def _fill(self, rows: np.ndarray, ends: np.ndarray, scores: np.ndarray, blames: np.ndarray) -> None:
        if len(ends) == 1 and len(rows) == self.scorer.window and self._quick and not np.isnan(rows).any():
            found: dict = {}
            for index, (quick, mean) in enumerate(self._quick):
                if mean is None:
                    scores[0, index] = quick(rows, found)
                else:
                    blames[0, index] = quick(rows, found)
                    scores[0, index] = mean(blames[0, index])
            return
        stride, shared = self.scorer.stride, Shared(reach=self.scorer.window)
        with cpu_work():
            for index, view in enumerate(self.scorer.each_view()):
                if count := int(np.sum(ends >= view.window)):
                    # From the first row at which such a window could start, so that views share their work.
                    layout = Layout([rows[(len(rows) - view.window) % stride :]], view.window, stride, shared)
                    if self.with_blame:
                        view_scores, view_blames = scores_and_blame(view, layout)
                        scores[-count:, index], blames[-count:, index] = (
                            view_scores[-count:],
                            view_blames[-count:],
                        )
                    else:
                        scores[-count:, index] = scores_of(view, layout)[-count:]
