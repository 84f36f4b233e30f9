"""A model's expected values for whole series, in the data's own units."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.nn import Scorer
from tada_torch.nn.views.either import EitherView, original
from tada_torch.nn.views.expected import ExpectedView
from tada_torch.topology.windows import CHUNK_VALUES

# The model holds about this many values for each cell while it works.
_WORK_PER_CELL = 32


class Expected(NamedTuple):
    values: np.ndarray  # [L, D], NaN where there is no expected value
    margins: np.ndarray  # [L, D]: a channel alarms if it stays this far from that
    chiefs: np.ndarray  # [D] the channel that explains most of each


def has_expectation(scorer: Scorer) -> bool:
    return any(isinstance(original(view), ExpectedView) for view in scorer.each_view())


@cpu_work()
def expectation(scorer: Scorer, rows: np.ndarray) -> Expected:
    """For rows `[L, D]`. Of an updated model's states, each row gets the one that suits it best."""
    values, margins = np.full((2, *rows.shape), np.nan)
    if not has_expectation(scorer) or not len(rows):
        return Expected(values, margins, np.zeros(scorer.n_channels, dtype=int))
    scorer = on_cpu(scorer)
    view = next(view for view in scorer.each_view() if isinstance(original(view), ExpectedView))
    states: list[Any] = list(view.members) if isinstance(view, EitherView) else [view]
    step = max(view.window, CHUNK_VALUES // _WORK_PER_CELL // rows.shape[1])
    for start in range(0, len(rows), step):
        read = rows[start : start + step].astype(float)
        some = torch.tensor(scorer.inputs(read))
        found = np.array([[part.numpy() for part in state.in_units(some)] for state in states])
        misfits = uniform_filter1d(np.abs(found[:, 2]).max(2), view.window, axis=1)
        best = found[misfits.argmin(0), :, np.arange(len(some))]
        # An angle goes back by as many turns as its reading was moved, so that the two can be compared.
        turned = np.nan_to_num(read) - np.nan_to_num(some.numpy())
        values[start : start + step], margins[start : start + step] = best[:, 0] + turned, best[:, 1]
    if scorer.checks is not None:  # The model knows only how far such an angle is from its usual value.
        values[:, scorer.checks.folds.numpy() > 0] = np.nan
    if scorer.running is not None:
        values[scorer.running.off_rows(rows)] = np.nan
    return Expected(values, np.where(np.isnan(values), np.nan, margins), states[0].behaviour.chief.numpy())
