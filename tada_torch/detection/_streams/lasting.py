"""For how long the cause of an open event has lasted for certain.

Evidence outlives its cause by the rows that it looks back on. So an event's age would not do: one gross
reading keeps an event open for hundreds of rows.
"""

import numpy as np
import torch

from tada_torch.engine import Engine
from tada_torch.engine.ledger import Event
from tada_torch.nn.checks.statistics import ROWS


def shortest_windows(engine: Engine, view_scores: np.ndarray) -> np.ndarray:
    """From `Steps.view_scores` to `[2, k]`: the least window up to which the views alone would alarm."""
    windows, order = engine.windows.sort()
    usual = engine.fuser.usual
    totals = usual.sum() + (engine.fuser(torch.from_numpy(view_scores)) - usual)[..., order].cumsum(2)
    return torch.where(totals > engine.threshold, windows, engine.window).amin(2).numpy()


def certain_rows(event: Event, row: int, windows: np.ndarray) -> int:
    """What the step that ends at this row proves. `windows` `[2]` are its `shortest_windows`."""
    if event.last_evidence < row:
        return 0
    checks = [ROWS[index] for fired in event.fired.values() for index, at in fired.items() if at[2] == row]
    # While another event is open, only what is novel tells of this one.
    looked_back = 0 if event.is_stall else min([int(windows[int(event.is_overlapping)]), *checks])
    return row - looked_back - event.opened + 1
