"""Channels whose own traces show nothing, but whose correlations have moved."""

import numpy as np

from tada_torch.detection.telling.changes import Change
from tada_torch.detection.telling.scene import Scene, memory

# The Fisher transform is infinite at 1.
_MOST_CORRELATION = 0.99
# A smaller change of correlation is not worth telling, however sure.
_LEAST_CHANGE = 0.25
# The transform moves by chance this far, and so many standard errors more.
_CHANCE, _CHANCE_ERRORS = 0.2, 2.5
# Links that moved by this share of the furthest have moved about equally.
_ABOUT_EQUAL = 0.7
# Of two partners, one has come loose if its correlations have moved this many times as far in all.
_LOOSER = 1.4


def with_links(scene: Scene, changes: dict[int, Change]) -> dict[int, Change]:
    """`changes` are by channel, the most blamed first. Those that are "odd" may become pairs."""
    changes, top = dict(changes), next(iter(changes))
    if changes[top].kind == "odd":
        # The partners that it has left share its blame, and a chance peak of theirs is not the cause.
        for channel in np.flatnonzero(_moved_links(scene, top, [])).tolist():
            if channel in changes and changes[channel].kind == "spike":
                changes[channel] = scene.untold(channel, scene.normal)
    movers = [channel for channel, change in changes.items() if change.kind != "odd"]
    links = {channel: _moved_links(scene, channel, movers) for channel in changes if channel not in movers}
    order = list(changes)
    for channel, moved in links.items():
        if not moved.any():
            continue
        before, during = scene.normal.correlation[channel], scene.now.correlation[channel]
        closeness = np.fmax(np.abs(before), np.abs(during))
        other = int(np.where(moved >= _ABOUT_EQUAL * moved.max(), closeness, -1).argmax())
        changes[channel] = changes[channel]._replace(
            kind="pair",
            before=float(before[other]),
            during=float(during[other]),
            other=scene.names[other],
            is_usual=not scene.has_context,
        )
        # Both ends of a link get about the same blame. The one that has left more partners is to be told.
        if other in links and links[other].sum() > _LOOSER * moved.sum():
            order[order.index(channel)] = other
    return {channel: changes[channel] for channel in order}


def _moved_links(scene: Scene, channel: int, movers: list[int]) -> np.ndarray:
    """How far the Fisher transform of each of a channel's correlations moved, or 0 if by chance."""
    now, normal = scene.now, scene.normal
    if not normal.correlation.size:
        return np.zeros(len(now.mean))
    both = np.array([normal.correlation[channel], now.correlation[channel]])
    before, during = np.arctanh(both.clip(-_MOST_CORRELATION, _MOST_CORRELATION))
    moved = np.nan_to_num(np.abs(before - during))
    moved[np.abs(both[0] - both[1]) < _LEAST_CHANGE] = 0
    moved[[channel, *movers]] = 0
    # Smooth channels hold few independent values, and so correlate by chance.
    shared = memory(normal) * memory(normal)[channel]
    independent = min(now.n_rows, normal.n_rows) * (1 - shared) / (1 + shared)
    moved[moved < _CHANCE + _CHANCE_ERRORS / np.sqrt(independent)] = 0
    return moved
