"""Joining files that follow on in time, before any resampling, so that readings are held across them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from tada_torch.io.series._options import Options
from tada_torch.io.series._readings import Recording, Track
from tada_torch.io.series._shaping.finish import SAME_PERIOD
from tada_torch.io.series._table import Notes, listed
from tada_torch.io.series._time.spacing import GAP_STEPS, elapsed, end_to_end, time_kind, usual_step

_MOST_REMARKS = 6  # so that the summary of many files stays a line
_DATE = re.compile(
    r"(?:(?:19|20)\d\d[-_./]?[01]\d(?:[-_./]?[0-3]\d)?|\d\d[-_.]\d\d[-_.]20\d\d)"
    r"(?:[-_T ]?\d\d(?:[-_.:]?\d\d){0,2})?"
)


@dataclass(eq=False)
class Part:
    """One file, or one machine's rows in it."""

    recording: Recording
    file: str
    machine: str | None = None
    header: frozenset[str] | None = None  # the names of all its columns, whatever roles they were given

    @cached_property
    def span(self) -> tuple[float, float, float] | None:
        """The first and last time and the usual step, in seconds. None unless the times are dates."""
        times, tracks = self.recording.times, self.recording.tracks
        if not isinstance(times, pd.DatetimeIndex):
            return None
        busiest = times[max((track.rows for track in tracks), key=len)] if tracks else times
        step = usual_step(np.diff(np.sort(elapsed(busiest))))
        return times.min().timestamp(), times.max().timestamp(), step or 0.0


def chains(parts: list[Part], options: Options) -> list[list[Part]]:
    """The parts as chains that are each one series, in the order given."""
    found = [[part] for part in parts if part.span is None]
    families = defaultdict(list)
    for part in sorted((part for part in parts if part.span), key=lambda part: part.span or ()):
        # A machine's name, or a name that differs only by its date, shows that files belong together.
        is_known = part.machine is not None or _DATE.search(part.file) is not None
        families[is_known, part.machine or (_DATE.sub("", part.file) if is_known else "")].append(part)
    for (is_known, _), family in families.items():
        for group in [family] if is_known or not _has_overlaps(family) else _by_stem(family):
            found.append(group[:1])
            is_mixed = not is_known and _has_overlaps(group)
            for earlier, later in pairwise(group):
                if is_mixed or not _follows(earlier, later, options, across_gaps=is_known):
                    found.append([])
                found[-1].append(later)
    order = {part: position for position, part in enumerate(parts)}
    return sorted(found, key=lambda chain: min(order[part] for part in chain))


def _by_stem(parts: list[Part]) -> list[list[Part]]:
    """Files of several machines, such as `pump1_day2`, grouped by all but the last number in their names."""
    groups = defaultdict(list)
    for part in parts:
        groups[re.sub(r"\d+(?=\D*$)", "", part.file)].append(part)
    return list(groups.values())


def _overlap(earlier: Part, later: Part) -> bool:
    """Exports often repeat a row or two at the seam, which is no overlap."""
    assert earlier.span and later.span
    (start, end, step), (next_start, next_end, _) = earlier.span, later.span
    return end - next_start > min(GAP_STEPS * step, (end - start) / 4) or next_end <= end


def _has_overlaps(parts: list[Part]) -> bool:
    return any(_overlap(earlier, later) for earlier, later in pairwise(parts))


def _follows(earlier: Part, later: Part, options: Options, across_gaps: bool) -> bool:
    assert earlier.span and later.span
    first, second = earlier.recording, later.recording
    (_, end, step), (start, _, next_step) = earlier.span, later.span
    ours, theirs = set(first.channels), set(second.channels)
    if first.values is None and second.values is None:  # a tag may be silent for a day
        is_alike = 2 * len(ours & theirs) > min(len(ours), len(theirs))
    else:
        is_same_rate = not (step and next_step) or abs(step / next_step - 1) <= SAME_PERIOD
        # Roles are guessed from one file's values, and may differ from day to day under one header.
        has_same_header = earlier.header is not None and earlier.header == later.header
        is_alike = (ours == theirs or has_same_header) and (is_same_rate or bool(options.resample))
    is_same_clock = time_kind(first.times) == time_kind(second.times)
    has_same_units = all(second.units.get(name, unit) == unit for name, unit in first.units.items())
    is_near = across_gaps or start - end <= (options.max_gap or GAP_STEPS * max(step, next_step))
    return is_alike and is_same_clock and has_same_units and is_near and not _overlap(earlier, later)


def shared_channels(chain: list[Part]) -> list[str]:
    """A column that one file shows to be a channel is one in all. An empty column shows nothing."""
    recordings = [part.recording for part in chain]
    if any(recording.values is None for recording in recordings):
        return list(dict.fromkeys(name for recording in recordings for name in recording.channels))
    fullest_first = sorted(recordings, key=lambda recording: -len(recording.channels))
    counts = Counter(name for recording in fullest_first for name in recording.channels)

    def has_readings(name: str) -> bool:
        return any(len(r.track(r.channels.index(name)).rows) for r in recordings if name in r.channels)

    return [name for name, count in counts.items() if count == len(recordings) or has_readings(name)]


def join(chain: list[Part]) -> Recording:
    first = chain[0].recording
    if len(chain) == 1:
        return first
    recordings = [part.recording for part in chain]
    channels = shared_channels(chain)
    notes = Notes(remarks=[f"joined from {len(chain):,} files"])
    for part in chain:
        own = part.recording.notes
        notes.remarks = list(dict.fromkeys(notes.remarks + own.remarks))[:_MOST_REMARKS]
        notes.warnings += [f"in {part.file}, {warning}" for warning in own.warnings]
        lacking = [name for name in channels if name not in part.recording.channels]
        if lacking and part.recording.values is not None:
            notes.warnings.append(f"in {part.file}, {listed(lacking)} cannot be read, and counts as missing")
        notes.states |= own.states
        notes.units |= own.units
    if dropped := sorted({name for recording in recordings for name in recording.channels} - set(channels)):
        notes.warnings.append(
            f"{listed(dropped)} is empty or no channel in each file, and is left out of all"
        )
    is_wide = all(recording.values is not None for recording in recordings)
    times: list[pd.Index] = []
    rows = []
    for recording in recordings:
        own_times = recording.times
        assert own_times is not None
        is_repeat = own_times.isin(times[-1]) if times and is_wide else np.zeros(len(own_times), bool)
        kept = np.flatnonzero(~is_repeat)
        rows.append(kept[::-1] if is_wide and own_times[0] > own_times[-1] else kept)
        times.append(own_times[rows[-1]])
    joined = replace(
        first,
        name=chain[0].machine or f"{chain[0].file} to {chain[-1].file}",
        channels=channels,
        notes=notes,
        times=end_to_end(times),
        left_out=_left_out(recordings, channels),
        units={name: unit for r in recordings for name, unit in r.units.items() if name in channels},
        values=None,
        is_bad=None,
        n_clocks=1,
        positions=None,
    )
    if labelled := [recording for recording in recordings if recording.labels is not None]:
        labels = [
            np.zeros(len(kept), np.int64) if r.labels is None else r.labels[kept]
            for r, kept in zip(recordings, rows, strict=True)
        ]
        joined.labels = np.concatenate(labels)
        count = f"{np.count_nonzero(joined.labels > 0):,}"
        joined.label_role = re.sub(r"[\d,]+(?= anomalous\)$)", count, labelled[0].label_role)
        if len(labelled) < len(recordings):
            notes.warnings.append("some of the files have no labels, and their rows count as normal")
    if is_wide:
        _join_matrices(joined, recordings, rows)
    else:
        _join_tracks(joined, recordings, [0, *accumulate(map(len, rows))])
    return joined


def _left_out(recordings: list[Recording], channels: list[str]) -> dict[str, list[str]]:
    """Each column that is no channel, under the first reason given for it."""
    left_out: dict[str, list[str]] = {}
    seen = set(channels)
    for recording in recordings:
        for reason, names in recording.left_out.items():
            if new := [name for name in names if name not in seen]:
                left_out.setdefault(reason, []).extend(new)
                seen.update(new)
    return left_out


def _join_matrices(joined: Recording, recordings: list[Recording], rows: list[np.ndarray]) -> None:
    values, bad = [], []
    for recording, kept in zip(recordings, rows, strict=True):
        assert recording.values is not None
        places = pd.Index(recording.channels).get_indexer(pd.Index(joined.channels))
        cells = np.ix_(kept, places)
        values.append(recording.values[cells])
        bad.append(np.zeros(values[-1].shape, bool) if recording.is_bad is None else recording.is_bad[cells])
        values[-1][:, places < 0], bad[-1][:, places < 0] = np.nan, False
    joined.values, joined.is_bad = np.concatenate(values), np.concatenate(bad)


def _join_tracks(joined: Recording, recordings: list[Recording], starts: list[int]) -> None:
    pieces = defaultdict(list)
    for recording, start in zip(recordings, starts, strict=False):
        for name, (rows, values) in zip(recording.channels, recording.as_tracks(), strict=True):
            pieces[name].append((rows + start, values))
    joined.tracks = [Track(*map(np.concatenate, zip(*pieces[name], strict=True))) for name in joined.channels]
