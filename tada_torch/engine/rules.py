"""The engine's constants. A recipe holds them as fields of its own, so each model stores them."""

from dataclasses import dataclass

# The latches of each channel, in their order in tensors. The first three are the checks' groups.
RUNS, PLACES, SPREADS, VIEWS, NOVELTY, STALL = range(6)
N_LATCHES = 6
# The strength of a stall that no check has measured. It is never chance, and from 2 on an event is clear.
STALL_STRENGTH = 2.0


@dataclass(frozen=True)
class EngineRules:
    """The defaults suit a model without checks: it has one event at a time, from each window that alarms."""

    # A latch holds down to this strength, so that evidence which hovers at 1 makes one event.
    hold: float = 0.6
    # The views set a latch once their strengths over 1, in a row, add up to more than this.
    confirm: float = 0.0
    # A view tells an onset if its window is at most this share of the longest.
    onset_share: float = 1 / 3
    # The views set the latch of a channel with this share of the top blame, and hold it down to that share.
    set_share: float = 0.7
    hold_share: float = 0.0
    # Latches that set within this many rows of an event's opening have one cause with it.
    join_rows: int = 32
    # A check that holds is no chance, however narrowly it fires. Over this many rows, its strength gains 1.
    persistent_rows: int = 256
    # An event that has been open for this many rows is a lasting change.
    lasting_rows: int = 1000
    # A view has seen a fault if it is this many deviations above its normal scores.
    seen_deviations: float = 2.5
    # Without checks, a stall takes this many rows, if training had at most this share of still ones.
    stall_rows: int = 24
    most_stillness: float = 0.1
    # In data that always moved, so many rows that do not may be the start of a stall.
    still_rows: int = 2
    # A latch outlasts at least this many steps without evidence, so that one dip does not release it.
    least_patience: int = 2

    # The recent past is this many rows, or this many of a view's windows if that is more.
    recent_rows: int = 256
    recent_windows: int = 4
    # It is kept in this many blocks. A change counts as usual once it fills half of them.
    recent_blocks: int = 8
    # The recent past changes nothing while its centre and its spread are within these: for a view's blame,
    blame_centre: float = 0.8
    blame_spread: float = 0.6
    # and for the strength of a check.
    check_centre: float = 0.3
    check_spread: float = 0.15
    # A channel that has been far out of late is novel only if it goes further by this share of that.
    check_growth: float = 1.0
    # Likewise for blame, which wavers the more the higher it is.
    blame_growth: float = 0.15
    # The recent past lags behind a drift, so a mean must leave it by this many margins.
    drift_allowance: float = 1.25
