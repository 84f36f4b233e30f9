"""Which channels an event's sentence is about, and in what order."""

import numpy as np

from tada_torch.detection._scoring.ends import faulty_spans, telling_families
from tada_torch.detection.telling.changes import MOST_TOLD, Change
from tada_torch.detection.telling.links import with_links
from tada_torch.detection.telling.misfits import with_misfits
from tada_torch.detection.telling.scene import Scene
from tada_torch.detection.telling.traces import checked_change, own_change
from tada_torch.engine.ledger import Event
from tada_torch.fitting.model import FittedModel
from tada_torch.nn.checks.runs import moves

# So many channels are looked at, if their blame is at least this share of the highest.
_MOST_NAMED, _SHARE_OF_TOP = 8, 0.35
# A gross fault leaks into its neighbours' blame, so beside a check they need a greater share.
_SHARE_BESIDE_CHECKS = 0.4
# Fewer equal rows are no standstill.
_LEAST_STANDSTILL = 8


# Constant and empty channels give NaN and infinities, which fail every comparison, as they should.
@np.errstate(all="ignore")
def event_changes(event: Event, scene: Scene, first_row: int) -> list[Change]:
    """The changes in an event of the ledger, whose row `first_row` is the scene's first.

    A check knows what it saw, and where. The channels that only the views blame come after those.
    """
    if event.is_stall:
        return [Change("missing" if event.kind == "dead feed" else "standstill", "")]
    blame = np.zeros(len(scene.names))
    blame[list(event.blame)] = list(event.blame.values())
    found = checked_rows(event, scene.model, scene.rows, first_row)
    checked = {
        channel: checked_change(scene, channel, *found[channel])
        for channel in sorted(found, key=lambda channel: (-blame[channel], channel))
    }
    if not checked:
        return find_changes(scene, blame)
    blame[blame < _SHARE_BESIDE_CHECKS * blame.max()], blame[list(checked)] = 0, 0
    return _worth_telling(with_misfits(scene, checked | _blamed_changes(scene, blame)))


@np.errstate(all="ignore")
def find_changes(scene: Scene, blame: np.ndarray) -> list[Change]:
    """The changes of the channels that the views blame."""
    now, normal = scene.now, scene.normal
    if not now.presence.any():
        return [Change("missing", "")]
    could_move = len(scene.during) >= _LEAST_STANDSTILL and (normal.deviation > 0).sum() > 1
    if could_move and not moves(scene.during, across_holes=True).any():
        return [Change("standstill", "")]
    changes = _blamed_changes(scene, blame)
    if not changes:  # The views name no channel that may be named.
        moved = np.abs(now.mean - normal.mean) / normal.deviation + np.abs(np.log(now.step / normal.step))
        changes = _blamed_changes(scene, np.nan_to_num(moved))
    return _worth_telling(with_misfits(scene, changes)) if changes else [Change("odd", "")]


@np.errstate(all="ignore")
def checked_rows(
    event: Event, model: FittedModel, rows: np.ndarray, first_row: int
) -> dict[int, tuple[list[str], np.ndarray]]:
    """By channel: the families of the checks that fired, the most telling first, and the rows at fault."""
    scorer, found = model.scorer, {}
    for channel, firings in event.fired.items():
        assert scorer.checks is not None
        fired = {
            index: [max(0, first - first_row), age, last - first_row]
            for index, (first, age, last) in firings.items()
            if last >= first_row
        }
        spans = faulty_spans(rows[:, channel], fired, scorer.checks, channel, scorer.stride)
        if faulty := [np.arange(first, last + 1) for first, last in spans if first <= last]:
            found[channel] = telling_families(fired, scorer.stride), np.unique(np.concatenate(faulty))
    return found


def _blamed_changes(scene: Scene, blame: np.ndarray) -> dict[int, Change]:
    """By channel, the most blamed first. An input may do as it likes, so only a check can name it."""
    blame = np.nan_to_num(blame)
    blame[scene.inputs] = 0
    if not blame.max() > 0:
        return {}
    order = np.argsort(-blame, kind="stable")[:_MOST_NAMED].tolist()
    blamed = [channel for channel in order if blame[channel] >= _SHARE_OF_TOP * blame.max()]
    return with_links(scene, {channel: own_change(scene, channel) for channel in blamed})


def _worth_telling(changes: dict[int, Change]) -> list[Change]:
    found: list[Change] = []
    for change in changes.values():
        # A channel that only lost its partner is not to blame for that.
        is_left = change.kind == "pair" and any(change.other == earlier.channel for earlier in found)
        if change.kind != "odd" and not is_left:
            found.append(change)
    return found or list(changes.values())[:MOST_TOLD]
