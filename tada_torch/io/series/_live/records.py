"""Named cells of a live stream, as readings of a model's channels. A record is wide, or holds one tag."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tada_torch._compat.series import RecordReaderUpgrade
from tada_torch.io.series import cells, names
from tada_torch.io.series._live.clock import LiveReading
from tada_torch.io.series._live.times import Moment, TimeReader, joined_time, time_places

_MOST_LAYOUTS = 256


class MalformedLineError(ValueError):
    """One line is unusable, but the stream can go on."""


class Roles(NamedTuple):
    """Where things are in records with one set of names."""

    time: int | None
    channels: dict[int, int]  # from a cell's position to its channel
    qualities: dict[int, int]  # from a cell's position to that of its quality; -1 stands for the whole row
    tags: list[int]
    value: int | None  # in a long table
    unused: list[str]
    more_time: Sequence[int] = ()  # the time of day after a date, or the month and so on after a year


class RecordReader(RecordReaderUpgrade):
    def __init__(self, channels: Sequence[str], named: bool, options: Mapping[str, Any]) -> None:
        self.channels, self.named, self.options = list(channels), named, options
        self.decimal: str | None = options.get("decimal")
        self.order: list[str] | None = None  # of the names, for a model that has none: as first seen
        self.optional: Collection[str] = ()  # channels that a header may lack
        self.machine: str | None = None  # If the records name their machines, only this one's are read.
        self._missing: set[Any] = set()
        self.add_missing(options.get("missing", ()))
        self._by_name = {name: index for index, name in enumerate(channels)}
        keys = [names.name_key(name) for name in channels]
        self._by_key = {key: index for index, key in enumerate(keys) if key and keys.count(key) == 1}
        self._layouts: dict[tuple[str, ...], Roles] = {}
        self._on_trial: dict[tuple[str, ...], tuple[Sequence[Any] | None, Roles]] = {}
        # The seconds of the latest reading, and the same if they came from the wrong column.
        self._latest: float | None = None
        self._misread: float | None = None
        self._told: set[str] = set()
        self._is_opc = False
        self._times = TimeReader(options)

    @property
    def required(self) -> list[str]:
        return [name for name in self.channels if name not in self.optional]

    def add_missing(self, markers: Collection[str]) -> None:
        numbers = {cells.parse_number(one) for one in markers} - {None}
        self._missing |= {one.lower() for one in markers} | numbers

    def state(self) -> dict[str, Any]:
        state = {"decimal": self.decimal, "order": self.order, "is_opc": self._is_opc}
        return state | {"times": self._times.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.decimal, self.order, self._is_opc = state["decimal"], state["order"], state["is_opc"]
        self._times.restore(state.get("times", {}))

    def read_record(self, record: Mapping[Any, Any]) -> LiveReading | None:
        """A channel that the record lacks is missing."""
        header, row = tuple(map(str, record.keys())), [record[key] for key in record.keys()]  # noqa: SIM118
        return self.read(header, self.record_roles(header, row), row)

    def record_roles(self, header: tuple[str, ...], row: Sequence[Any], may_lack: bool = True) -> Roles:
        """They are on trial until two rows have shown the time. In one it may be blank, or have a double."""
        if header in self._layouts:
            return self._layouts[header]
        if len(self._layouts) + len(self._on_trial) >= _MOST_LAYOUTS:
            self._layouts, self._on_trial = {}, {}
        before, guessed = self._on_trial.pop(header, (None, None))
        roles = self.roles(header, row, may_lack, before)
        if guessed and (guessed.time, guessed.more_time) != (roles.time, roles.more_time):
            self._times, self._misread = TimeReader(self.options), self._latest
        times = (str(cell) for name, cell in zip(header, row, strict=False) if names.is_time_name(name))
        if any(map(cells.is_missing, times)):
            self._on_trial[header] = None, roles
        elif before is None and roles.value is None:
            self._on_trial[header] = row, roles
        else:
            self._layouts[header] = roles
        if may_lack and roles.unused and roles.value is None:
            self._warn_once(f"Ignoring channels that were not in the training data: {roles.unused[:8]}.")
        return roles

    def roles(
        self,
        header: Sequence[str],
        row: Sequence[Any],
        may_lack: bool = False,
        before: Sequence[Any] | None = None,
    ) -> Roles:
        """`row`, and any row `before` it, help to find the time."""
        places = self._places(header) if self.named else {}
        others = [at for at in range(len(header)) if at not in places]
        times = self._time_places(
            header, row, before, others, bool(places) or len(header) > len(self.channels)
        )
        time, more_time = next(iter(times), None), times[1:]
        others = [at for at in others if at not in times]
        marks = {at: found[0] for at in others if (found := names.split_quality_name(header[at]))}
        value = next((at for at in others if names.is_value_name(header[at])), None)
        if self.named and not places and time is not None and len(others) >= 2:
            value = [at for at in others if at not in marks][-1] if value is None else value
            tags = [at for at in others if at != value and at not in marks]
            tags.sort(key=lambda at: not names.is_tag_name(header[at]))
            quality = {value: next(iter(marks))} if marks else {}
            return Roles(time, {}, quality, tags, value, [], more_time)
        roles = (names.is_index_name, names.is_label_name, names.is_annotation_name, names.is_time_name)
        sensors = [at for at in others if at not in marks and not any(test(header[at]) for test in roles)]
        if not self.named:
            places, sensors = self._by_position(header, sensors), []
        elif lacking := [name for name in self.required if self._by_name[name] not in places.values()]:
            problem = f"The data lacks channels of the training data: {', '.join(map(repr, lacking[:8]))}."
            if not (may_lack and places):
                raise ValueError(f"{problem} Add or rename them, or fit again without them.")
            self._warn_once(f"{problem} They count as missing there.", "lacks")
        by_key = {names.name_key(header[at]): at for at in places}
        qualities = {by_key[key]: at for at, base in marks.items() if (key := names.name_key(base)) in by_key}
        return Roles(time, places, qualities, [], None, [header[at] for at in sensors], more_time)

    def read(self, header: Sequence[str], roles: Roles, row: Sequence[Any]) -> LiveReading | None:
        """None for a reading of a tag that the model does not know, or of another machine."""
        if self.machine is not None and self._is_of_another_machine(header, row):
            self._warn_once(f"Leaving out the rows of machines other than {self.machine!r}.", "machine")
            return None
        places, values, given = roles.channels, np.full(len(self.channels), np.nan), None
        if roles.value is not None:
            tags = [str(row[at]).strip() for at in roles.tags]
            spellings = (*tags, " ".join(tags), *(f"{a} {b}" for a in tags for b in tags))
            known = map(self._channel, spellings)
            if (channel := next((one for one in known if one is not None), None)) is None:
                self._warn_once(
                    f"Ignoring tags that were not in the training data, such as {tags[0]!r}.", "tag"
                )
                return None
            places, given = {roles.value: channel}, np.arange(len(values)) == channel
        texts = [row[at] for at in places if isinstance(row[at], str)]
        if self.decimal is None and len(marks := cells.decimal_marks(texts)) == 1:
            self.decimal = marks.pop()
        for at, channel in places.items():
            if at not in roles.qualities or not self._is_bad(str(row[roles.qualities[at]])):
                values[channel] = self.number(row[at], self.channels[channel])
        time = None if roles.time is None else row[roles.time]
        if roles.more_time:
            time = joined_time([time, *(row[at] for at in roles.more_time)])
        reading = self.timed(time, values, given, header[roles.time or 0])
        if given is not None and reading.seconds is None:
            raise MalformedLineError("a reading of one tag needs a time, to be put in a row with the others")
        return reading

    def timed(
        self, time: Any, values: np.ndarray, given: np.ndarray | None = None, name: str = ""
    ) -> LiveReading:
        """`name` is that of the time's column. A row whose time cannot be read keeps its place."""
        try:
            moment = self._times.read(time, name)
        except (ValueError, OverflowError):
            moment = Moment(None)
            self._warn_once(
                f"Cannot read the time {str(time)[:40]!r}, so gaps and late rows go unnoticed among such "
                "rows. Mend it, or fit with time_format (--time-format).",
                "time",
            )
        if self._misread is not None and moment.seconds is not None:
            moment, self._misread = moment._replace(correction=moment.seconds - self._misread), None
        self._latest = moment.seconds
        return LiveReading(time, moment.seconds, values, given, moment.is_local, moment.correction)

    def number(self, cell: Any, channel: str) -> float:
        """A cell's value. A word that means nothing here is a missing value, as in a file."""
        if not isinstance(cell, str):
            try:
                value = math.nan if cell is None else float(cell)
            except (TypeError, OverflowError):  # pandas' NA, or a whole number of hundreds of digits
                value = math.nan
            return value if math.isfinite(value) and value not in self._missing else math.nan
        word = cell.strip().lower()
        if word in (states := self.options.get("states", {}).get(channel, ())):
            return float(list(states).index(word))
        if word in cells.STATE_WORDS and word not in self._missing and not cells.is_missing(word):
            return cells.STATE_WORDS[word]
        if self.decimal is None and "," in cell and len(cells.readings(cell)) > 1:
            raise MalformedLineError(f"{cell!r} in {channel!r} can be read in two ways; give --decimal")
        found = cells.parse_number(cell, self.decimal or ".")
        if found is None and (quantity := cells.split_unit(cell.strip())):
            factor = cells.unit_factor(quantity[1], self.options.get("units", {}).get(channel, quantity[1]))
            size = cells.parse_number(quantity[0], self.decimal or ".")
            found = None if factor is None or size is None else size * factor
        if found is None and word not in self._missing:
            self._warn_once(
                f"{cell[:40]!r} in {channel!r} is no number, so such cells count as missing.", channel
            )
        is_missing = found is None or math.isinf(found) or word in self._missing or found in self._missing
        return math.nan if is_missing or found is None else found

    def _is_of_another_machine(self, header: Sequence[str], row: Sequence[Any]) -> bool:
        keys = [str(row[header.index(name)]).strip() for name in self.options.get("by", ()) if name in header]
        return bool(keys) and " ".join(keys) != self.machine

    def _is_bad(self, quality: str) -> bool:
        if good := self.options.get("good_quality"):
            return cells.is_unlisted_quality(quality, good)
        # A file's other rows would tell which code is good. Here 0 and 1 are in doubt until 192 is seen.
        self._is_opc |= cells.parse_number(quality) == cells.OPC_GOOD
        is_in_doubt = cells.quality_key(quality) in ("0", "1") and not self._is_opc
        return not is_in_doubt and cells.is_bad_quality(quality)

    def _channel(self, name: str) -> int | None:
        return self._by_name.get(name, self._by_key.get(names.name_key(name)))

    def _places(self, header: Sequence[str]) -> dict[int, int]:
        exact = {at: self._by_name[name] for at, name in enumerate(header) if name in self._by_name}
        near = {at: self._channel(name) for at, name in enumerate(header) if at not in exact}
        found = list(near.values())
        alike = {at: one for at, one in near.items() if one is not None and found.count(one) == 1}
        return exact | {at: one for at, one in alike.items() if one not in exact.values()}

    def _time_places(
        self,
        header: Sequence[str],
        row: Sequence[Any],
        before: Sequence[Any] | None,
        free: list[int],
        may_guess: bool,
    ) -> list[int]:
        given, ignored = self.options.get("time_column"), self.options.get("ignore", ())
        if chosen := [at for one in given or () for at in free if str(one) == header[at]]:
            return chosen
        # What the options rule out is not made a time by its values.
        shown = ["" if given is False or name in ignored else row[at] for at, name in enumerate(header)]
        found = time_places(header, shown, free, may_guess)
        # Unless its name says that it is the time, a column that stands still is some other date.
        if (
            before
            and found
            and all(str(row[at]) == str(before[at]) and not names.is_time_name(header[at]) for at in found)
        ):
            return self._time_places(header, row, before, [at for at in free if at not in found], may_guess)
        return found

    def _by_position(self, header: Sequence[str], sensors: list[int]) -> dict[int, int]:
        seen = [header[at] for at in sensors]
        if self.order is None and len(seen) == len(self.channels):
            self.order = self.channels if set(seen) == set(self.channels) else names.in_number_order(seen)
        if self.order is None or not set(seen) <= set(self.order):
            raise ValueError(
                f"There are {len(seen)} sensor columns, and the model has {len(self.channels)} channels "
                "without names. Send the same columns as in training, under the same names throughout."
            )
        return {at: self.order.index(header[at]) for at in sensors}

    def _warn_once(self, message: str, kind: str = "unused") -> None:
        if kind not in self._told:
            self._told.add(kind)
            warnings.warn(message, stacklevel=2)
