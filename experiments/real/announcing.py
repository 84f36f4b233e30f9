"""What an operator gets: which faults are announced by an event, and how many events are needless."""

import numpy as np
import pandas as pd

from tada_torch.detection.telling.advice import CLEAR_STRENGTH
from tada_torch.engine import EngineRules
from tada_torch.recipes.rows import runs

# Openings this close together are one, and an opening this close to a fault belongs to it.
SLACK = 32


def event_measures(events: pd.DataFrame | None, alarms: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Without `events`, each run of alarms is one, of unknown strength."""
    if events is None:
        starts, stops = runs(alarms).T
        events = pd.DataFrame({"start_row": starts, "end_row": stops - 1})
    found = dict(
        zip(("announced", "needless"), announced(events["start_row"].to_numpy(), labels), strict=True)
    )
    in_short_event = np.zeros(len(alarms), dtype=bool)
    for first, last in zip(events["start_row"], events["end_row"], strict=True):
        in_short_event[first : last + 1] |= last - first < EngineRules.lasting_rows
    found["false alarms"] = alarms[~labels].mean()
    found["false alarms, short events"] = (alarms & in_short_event)[~labels].mean()
    if "strength" in events:
        clear = events["start_row"][events["strength"] >= CLEAR_STRENGTH].to_numpy()
        found["clear: announced"], found["clear: needless"] = announced(clear, labels)
        found["no clear event"] = float(not len(clear))
    return found


def announced(openings: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The share of the faults that are announced, and the needless openings in 10,000 rows."""
    openings = np.sort(openings)
    openings = openings[np.diff(openings, prepend=-np.inf) > SLACK]
    starts, stops = runs(labels).T[:, :, None]
    is_early_enough, is_near = openings < stops, openings < stops + SLACK
    is_late_enough = openings >= starts - SLACK
    needless = ~(is_late_enough & is_near).any(0)
    return float((is_late_enough & is_early_enough).any(1).mean()), 1e4 * float(needless.sum()) / len(labels)
