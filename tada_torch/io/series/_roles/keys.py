"""Finding the columns that say which sensor or machine a row is about."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series import names
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._table import is_empty, is_text, spread_sample
from tada_torch.io.series._text.body import is_units
from tada_torch.io.series._time.spacing import elapsed
from tada_torch.io.series.cells import STATE_WORDS, is_any_value, is_missing, parse_number

_SAMPLE_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Groups:
    """Each row's group, numbered in order of appearance, and each group's name."""

    codes: np.ndarray
    names: list[str]

    @classmethod
    def of(cls, column: pa.ChunkedArray, *others: pa.ChunkedArray) -> "Groups":
        encoded = pc.dictionary_encode(column, null_encoding="encode").combine_chunks()
        # Cells that differ only by padding or stray control characters are one name.
        cells = [_as_name(cell) for cell in encoded.dictionary.to_pylist()]
        merged, found = pd.factorize(np.array(cells, object))
        codes = encoded.indices.to_numpy()
        groups = cls(codes if len(found) == len(merged) else merged[codes], found.tolist())
        return groups.split_by(cls.of(*others)) if others else groups

    def split_by(self, other: "Groups") -> "Groups":
        if len(self.names) == 1:
            return Groups(other.codes, [f"{self.names[0]} {name}".strip() for name in other.names])
        size = len(other.names)
        codes, pairs = pd.factorize(self.codes.astype(np.int64) * size + other.codes)
        joined = [f"{self.names[pair // size]} {other.names[pair % size]}".strip() for pair in pairs]
        return Groups(codes, joined)

    def rows(self) -> list[np.ndarray]:
        """The rows of each group."""
        order = np.argsort(self.codes.astype(np.min_scalar_type(len(self.names))), kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])


def _as_name(cell: object) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.0f}" if cell.is_integer() else repr(cell)
    return "" if cell is None else names.clean_name(str(cell))


def holds_words(columns: Columns, position: int) -> bool:
    column = columns[position]
    if not is_text(column):
        return False
    sample = [cell for cell in spread_sample(column, 50) if not is_missing(cell)]
    return 2 * sum(not is_any_value(cell) for cell in sample) > len(sample)


def holds_names(columns: Columns, position: int) -> bool:
    """Whether a column could name things: it holds text or whole numbers, and no measurements."""
    column = columns[position]
    if is_empty(column) or not (is_text(column) or pa.types.is_floating(column.type)):
        return False
    return holds_words(columns, position) or not has_fractions(spread_sample(column, 50))


def has_fractions(cells: list[object]) -> bool:
    return any(number and number % 1 > 0 for number in map(parse_number, map(str, cells)))


def _are_units(words: list[str]) -> bool:
    """`bar` and `kW` are units, where `A` and `B` more likely name the units of a plant."""
    return is_units(words) and any(len(word) > 1 for word in words)


class KeyFinder:
    """A key splits the rows into groups that run side by side in time, or is named as one."""

    def __init__(self, columns: Columns, times: pd.Index | None) -> None:
        self._columns, self._times = columns, times
        self._groups: dict[int, Groups] = {}
        self._unique_shares: dict[Groups, float] = {}

    def groups(self, position: int) -> Groups:
        if position not in self._groups:
            self._groups[position] = Groups.of(self._columns[position])
        return self._groups[position]

    def find(self, candidates: list[int], trust_tag_names: bool) -> tuple[list[int], Groups]:
        """The keys among these columns, the best name for a sensor first, and the groups that they make."""
        columns = self._columns
        ranks = {position: rank for position in candidates if (rank := self._rank(position)) is not None}
        ordered = sorted(ranks, key=lambda p: (ranks[p], -len(self.groups(p).names) if ranks[p] < 2 else 0))
        keys: list[int] = []
        groups = Groups(np.zeros(columns.table.n_rows if ordered else 0, np.int8), [""])
        sure = keys, groups
        for position in ordered:
            rank = ranks[position]
            if rank == 5 and not self._may_be_key(position, groups):
                continue
            own = self.groups(position)
            is_named = (rank < 2 and trust_tag_names) or (rank == 2 and self._names_machines(position))
            if not (is_named and rank < 2) and 2 * len(own.names) > len(own.codes):
                continue
            finer = groups.split_by(own) if len(own.names) > 1 or not keys else groups
            if len(finer.names) == len(groups.names) and (keys or rank >= 2 or not is_named):
                continue
            if is_named or self._run_side_by_side(groups, finer, is_unnamed_number=rank == 5):
                keys, groups = [*keys, position], finer
                if is_named or self._unique_share(groups) > 0.95:
                    sure = keys, groups
        return sure

    def _rank(self, position: int) -> int | None:
        """Tags in words, tags in numbers, machines, other words, ids, other whole numbers."""
        columns, name = self._columns, self._columns.header[position]
        if names.is_tag_name(name) and holds_names(columns, position):
            return 0 if holds_words(columns, position) else 1
        is_unit = names.is_unit_name(name) and holds_words(columns, position)
        if is_unit and _are_units(self.groups(position).names):
            return None
        if names.is_machine_name(name) and holds_names(columns, position):
            return 2
        if self._times is None:
            return None
        if holds_words(columns, position):
            return 3
        if names.is_id_name(name):
            return 4 if holds_names(columns, position) else None
        is_counter = names.is_possible_time_name(name) or (names.is_index_name(name) and bool(name))
        return 5 if self._has_repeats and not is_counter and holds_names(columns, position) else None

    def _may_be_key(self, position: int, groups: Groups) -> bool:
        """Numbers under no telling name are a key only if times still repeat, or they come in blocks."""
        if self._unique_share(groups) <= 0.95:
            return True
        column = self._columns[position]
        n_changes = pc.sum(pc.not_equal(column[1:], column[:-1])).as_py() or 0
        return 0 < 10 * n_changes < len(column)

    def _names_machines(self, position: int) -> bool:
        """`engine` may also be a switch, and `unit` the unit of a reading."""
        own, name = self.groups(position), self._columns.header[position]
        if all(word.lower() in STATE_WORDS or is_missing(word) for word in own.names):
            return False
        is_one_run_each = int(np.count_nonzero(np.diff(own.codes))) < len(own.names)
        if holds_words(self._columns, position):
            return is_one_run_each or not names.is_unit_name(name)
        return (is_one_run_each and set(own.names) != {"0", "1"}) or names.is_id_name(name)

    @cached_property
    def _has_repeats(self) -> bool:
        times = self._times
        assert times is not None
        return not times.is_unique or not (times.is_monotonic_increasing or times.is_monotonic_decreasing)

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of one stretch of time, and their times."""
        assert self._times is not None
        clock = elapsed(self._times)
        share = min(1, _SAMPLE_ROWS / len(clock))
        low, high = np.nanquantile(clock[:: 1 + len(clock) // 50_000], [0.5 - share / 2, 0.5 + share / 2])
        rows = np.flatnonzero(~np.isnan(clock) if share == 1 else (low <= clock) & (clock <= high))
        return rows, clock[rows]

    def _unique_share(self, groups: Groups) -> float:
        if self._times is None:
            return 1.0
        if groups not in self._unique_shares:
            rows, clock = self._sample
            repeats = pd.DataFrame({"time": clock, "group": groups.codes[rows]}).duplicated()
            self._unique_shares[groups] = 1 - float(repeats.mean())
        return self._unique_shares[groups]

    def _run_side_by_side(self, coarse: Groups, finer: Groups, is_unnamed_number: bool) -> bool:
        if self._times is None:
            return False
        rows, clock = self._sample
        frame = pd.DataFrame({"time": clock, "coarse": coarse.codes[rows], "finer": finer.codes[rows]})
        before, after = self._unique_share(coarse), self._unique_share(finer)
        if after > 1.2 * before:  # they share their times
            most_at_once = frame["time"].value_counts().max()
            return not is_unnamed_number or (after > 0.99 and len(finer.names) <= 2 * most_at_once)

        def span(level: str) -> float:
            times = frame.groupby(level)["time"]
            return float((times.max() - times.min()).sum())

        if span("finer") < 1.3 * span("coarse"):
            return False
        if np.count_nonzero(np.diff(finer.codes)) < len(finer.names):  # one after the other in the table
            return True
        # They take turns, each at its own steady pace, which a status that comes and goes does not.
        frame = frame.sort_values(["coarse", "time"], kind="stable")
        takes_turns = np.mean(np.diff(frame["finer"]) != 0) > 0.6
        paces = frame.groupby("finer")["time"].diff()
        low, high = (paces / paces.groupby(frame["finer"]).transform("median")).quantile([0.1, 0.9])
        return bool(takes_turns and high < 4 * low and not is_unnamed_number)
