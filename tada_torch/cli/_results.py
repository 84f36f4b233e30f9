"""Scored series, as the commands print them and write them."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from tada_torch.detection import TadaDetector
from tada_torch.detection.findings import Findings
from tada_torch.detection.telling import advice
from tada_torch.io.atomic import atomic_path

_PRINTED = 10


@dataclass
class Results:
    """One series or several, by name."""

    found: dict[str, Findings] = field(default_factory=dict)
    steps: dict[str, list[str]] = field(default_factory=dict)
    about: dict[str, dict[str, str]] = field(default_factory=dict)
    is_fleet: bool = False
    skipped: dict[str, str] = field(default_factory=dict)  # why each of these has no result

    def add(self, name: str, detector: TadaDetector, found: Findings, trained_on: str | None) -> None:
        """`trained_on` says what the detector was fitted on, unless that was this very series."""
        detector.check_threshold()
        source, _ = found.table.source, found.events  # Now, so that an error belongs to this series.
        self.found[name] = found
        self.steps[name] = advice.next_steps(
            found, trained_on is None, detector.contamination, bool(detector.adapt)
        )
        self.about[name] = {
            "Read": f"{len(found.scores):,} rows" if source is None else source.summary,
            "Chosen": detector.summary(),
            "Training data": trained_on or "this series itself",
        }

    def print(self, name: str) -> None:
        found, most = self.found[name], 3 if self.is_fleet else _PRINTED
        print(f"\n{name}: " * self.is_fleet + advice.verdict(found), *advice.facts(found), sep="\n")
        if len(found.events):
            print(*_table_lines(found.events.nsmallest(most, "rank")), sep="\n")
        if len(found.events) > most:
            print(f"These are the {most} strongest. Use --events FILE for all.")
        for step in self.steps[name]:
            print(step)

    def print_fleet(self) -> None:
        """After several machines, the verdict of the report's overview."""
        if len(self.found) + len(self.skipped) > 1:
            from tada_torch.report.standing import Standing, fleet_verdict

            standings = {name: Standing.of(found) for name, found in self.found.items()}
            print(f"\n{fleet_verdict(standings, self.skipped)}")

    def write(
        self, scores: str | None, events: str | None, report: str | None, title: str, warned: list[str]
    ) -> list[str]:
        """Write all of the files that were asked for, or none."""
        with ExitStack() as files:
            if scores:
                self._score_table().to_csv(files.enter_context(atomic_path(scores)), index=False)
            if events:
                self._write_events(
                    files.enter_context(atomic_path(events)), Path(events).suffix.lower() == ".json"
                )
            if report:
                from tada_torch.report import page

                subjects = [page.Subject(n, self.found[n], self.steps[n], self.about[n]) for n in self.found]
                files.enter_context(atomic_path(report)).write_text(
                    page.render_page(title, subjects, warned, self.skipped), "utf-8"
                )
        return [path for path in (scores, events, report) if path]

    def _joined(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if not self.is_fleet:
            return tables[0]
        names = map(_as_spreadsheet_text, self.found)
        return pd.concat(tables, keys=list(names), names=["series"]).reset_index(level=0)

    def _score_table(self) -> pd.DataFrame:
        tables = []
        for found in self.found.values():
            table, source = (
                pd.DataFrame({"score": found.scores, "alarm": found.alarms.astype(int)}),
                found.table.source,
            )
            if found.table.times is not None:
                table.insert(0, "time", found.table.times)
            if source is not None and source.source_rows is not None:
                # A row of a long or resampled table gets the time and score of the row that it went into.
                table = table.reindex(source.source_rows).fillna({"alarm": 0}).astype({"alarm": int})
            places = None if source is None else source.source_positions
            tables.append(table.set_axis(pd.RangeIndex(len(table)) if places is None else places))
        joined = self._joined(tables)
        return joined.sort_index() if joined.index.is_unique else joined

    def _write_events(self, path: Path, as_json: bool) -> None:
        events = self._joined([found.events for found in self.found.values()]).reset_index(drop=True)
        if as_json:
            for name in ("start", "end", "peak"):
                events[name] = [
                    time.isoformat() if isinstance(time, pd.Timestamp) else time for time in events[name]
                ]
            events.to_json(path, orient="records", indent=1, force_ascii=False)
            return
        events["channels"] = [_as_spreadsheet_text(", ".join(names)) for names in events["channels"]]
        events["sentence"] = [_as_spreadsheet_text(text) for text in events["sentence"]]
        # Without a byte-order mark, spreadsheets read UTF-8 names in a legacy code page.
        text = events.to_csv(index=False, lineterminator="\n")
        path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")


def _table_lines(events: pd.DataFrame) -> list[str]:
    """The last column is ragged, since sentences are long."""
    # Rounding must not give a weak event the strength of a clear one.
    values, clear = events["strength"], advice.CLEAR_STRENGTH
    values = values.where(values >= clear, values.clip(upper=clear - 0.1))
    strengths = [f"{value:.1f}" if value < 1000 else f"{value:.0e}" for value in values]
    columns = [
        ["start", *map(str, events["start"])],
        ["end", *map(str, events["end"])],
        ["strength", *strengths],
    ]
    padded = [np.char.rjust(column, max(map(len, column))) for column in columns]
    return ["  ".join(cells) for cells in zip(*padded, ["what changed", *events["sentence"]], strict=True)]


def _as_spreadsheet_text(cell: str) -> str:
    """Keep a spreadsheet from running a channel's name as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
