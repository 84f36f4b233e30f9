"""Channels that were not what the others made one expect, and which of them is at fault."""

from typing import NamedTuple

import numpy as np

from tada_torch.detection.telling.changes import Change
from tada_torch.detection.telling.scene import JUST_BEFORE, Scene, median, present
from tada_torch.fitting.expectation import expectation, has_expectation
from tada_torch.fitting.model import FittedModel

# A misfit is beyond its margin on one side in this share more of the rows than on the other.
_MUCH = 1 / 3
# A value within this share of a deviation from the end of its range is at that end.
_NEAR_END = 0.1
# An expected value has stayed if it moved by less than this share of the channel's move.
_STAYED = 1 / 3
# A median needs no more rows, and each costs a pass of the model.
_MOST_ROWS = 256


class _Misfit(NamedTuple):
    is_still: bool  # It stood at one value. Then it is at fault even if its partner did the moving.
    has_moved: bool  # while its expected value did not
    chief: int
    change: Change


def with_misfits(scene: Scene, changes: dict[int, Change]) -> dict[int, Change]:
    """`changes` by channel, with misfits told as such, and without partners that went their normal way."""
    plain = [channel for channel, change in changes.items() if _tells_it_better(scene, channel, change)]
    misfits = _misfits(scene, list(changes), plain)
    told: dict[int, Change] = {}
    for channel in sorted(misfits, key=lambda one: misfits[one][:2], reverse=True):
        misfit, earlier = misfits[channel], [*plain, *told]
        has_partner = misfit.chief in earlier or any(
            misfits[one].chief == channel for one in earlier if one in misfits
        )
        # If both ends moved, the rows cannot tell them apart, and the blame decides.
        is_own = misfit.is_still or misfit.has_moved or (not earlier and channel == next(iter(changes)))
        if is_own and channel not in plain and not has_partner:
            told[channel] = misfit.change
    partners = {*misfits, *(misfits[channel].chief for channel in told)} if told or plain else set()
    first = {channel: changes[channel] for channel in plain} if told else {}
    rest = {one: change for one, change in changes.items() if one in plain or one not in partners}
    return first | told | rest


def misfit_rows(model: FittedModel, rows: np.ndarray, channels: list[int]) -> int:
    """For how many of the last rows one of these channels has been beyond its margin."""
    rows = rows[-_MOST_ROWS:]
    expected = expectation(model.scorer, rows)
    is_outside = (np.abs(rows - expected.values) > expected.margins)[:, channels]
    return int(is_outside[::-1].cumprod(0).sum(0).max(initial=0))


def _misfits(scene: Scene, blamed: list[int], plain: list[int]) -> dict[int, _Misfit]:
    """Among those channels and their chiefs, since two that explain each other share the blame at random."""
    if not has_expectation(scene.model.scorer):
        return {}
    before, during = scene.before[-_MOST_ROWS:].astype(float), scene.sample(_MOST_ROWS)
    expected = expectation(scene.model.scorer, np.concatenate([before, during]))
    due_before, due = np.split(expected.values, [len(before)])
    margins_before, margins = np.split(expected.margins, [len(before)])
    misfits = {}
    doubtful = [one for one in blamed if one not in plain and len(present(due[:, one]))]
    for channel in dict.fromkeys([*blamed, *expected.chiefs[doubtful].tolist()]):
        offsets = (during[:, channel] - due[:, channel]) / margins[:, channel]
        other_side, outside = sorted([offsets > 1, offsets < -1], key=np.sum)
        if channel in scene.inputs or outside.sum() - other_side.sum() <= _MUCH * len(present(offsets)):
            continue
        actual, wanted, margin = (median(part[outside, channel]) for part in (during, due, margins))
        # The fault may be older than the event, so moves count from the last rows that fitted.
        fitted = np.flatnonzero(np.abs(before - due_before)[:, channel] < margins_before[:, channel])
        was, was_due = (median(part[fitted[-JUST_BEFORE:], channel]) for part in (before, due_before))
        has_moved = abs(wanted - was_due) < _STAYED * abs(actual - was)
        is_still = np.count_nonzero(during[outside, channel] == actual) > max(1, outside.sum() / 2)
        chief = int(expected.chiefs[channel])
        change = Change(
            "expected",
            scene.names[channel],
            wanted,
            actual,
            scene.names[chief],
            wanted - margin,
            wanted + margin,
        )
        misfits[channel] = _Misfit(bool(is_still), has_moved, chief, change)
    return misfits


def _tells_it_better(scene: Scene, channel: int, change: Change) -> bool:
    """Whether the trace shows a fault without any other channel."""
    if change.kind == "frozen":
        # A sensor sticks anywhere in its range. A machine comes to rest at one end of it.
        was = (scene.before[:, channel] - change.during) / scene.trained.deviation[channel]
        return bool(channel in scene.inputs or ((was < -_NEAR_END).any() and (was > _NEAR_END).any()))
    if change.kind in ("level", "off", "spike"):
        usual, checks = scene.untold(channel, scene.trained), scene.model.scorer.checks
        # The training data's angles were cut opposite to their usual values.
        value = np.array(change.during)
        return not usual.low <= (checks.unwrapped_channel(value, channel) if checks else value) <= usual.high
    return change.kind == "missing" or channel in scene.inputs
