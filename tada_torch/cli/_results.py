"""One scored series, as the commands print it and write it."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

from tada_torch.detection import Explanation, TadaDetector
from tada_torch.fitting.tables import Table
from tada_torch.io.atomic import atomic_path
from tada_torch.io.series import Series

# How many of the highest events get their channels named in the terminal, in files, and in pictures.
_PRINTED, _NAMED, _DRAWN = 10, 100, 8


@dataclass
class Results:
    detector: TadaDetector
    table: Table
    scores: np.ndarray
    events: pd.DataFrame
    _explanations: dict[int, Explanation] = field(default_factory=dict)

    @classmethod
    def of(cls, detector: TadaDetector, table: Table) -> "Results":
        """Scores and events from one pass over the series."""
        table = detector._table(table)
        detector._warn_if_few()
        parts = detector._row_parts(table)
        return cls(
            detector, table, np.sum(list(parts.values()), axis=0), detector._events(parts, table.times, None)
        )

    def facts(self) -> list[str]:
        alarms, count = self.scores > self.detector.threshold_, len(self.events)
        alpha = self.detector._model.calibration.alpha
        lines = [
            f"{count} event{'' if count == 1 else 's'}; {alarms.mean():.1%} of rows are above the threshold "
            f"{self.detector.threshold_:.4g} (false alarm rate {alpha:g})."
        ]
        labels = self.table.labels
        if labels is not None and 0 < labels.sum() < len(labels):
            lines.append(
                f"Against the labels: ROC AUC {roc_auc_score(labels, self.scores):.3f}, average precision "
                f"{average_precision_score(labels, self.scores):.3f} (chance: 0.5, {labels.mean():.3f})."
            )
        elif labels is not None:
            lines.append("The labels are all the same, so there is no ROC AUC or average precision.")
        return lines

    def print_summary(self) -> None:
        print(*self.facts(), sep="\n")
        if len(self.events):
            shown = self._with_channels(_PRINTED).loc[sorted(self._highest(_PRINTED))]
            print(_readable(shown).to_string(index=False))
        if len(self.events) > _PRINTED:
            print(f"These are the {_PRINTED} highest. Use --events FILE for all.")

    def write(
        self, scores: str | None, events: str | None, report: str | None, title: str, series: Series
    ) -> list[str]:
        """Write all of the files that were asked for, or none."""
        with ExitStack() as files:
            if scores:
                self._score_table(series).to_csv(files.enter_context(atomic_path(scores)), index=False)
            if events:
                self._write_events(
                    files.enter_context(atomic_path(events)), Path(events).suffix.lower() == ".json"
                )
            if report:
                files.enter_context(atomic_path(report)).write_text(
                    self._page(title, series.summary), "utf-8"
                )
        return [path for path in (scores, events, report) if path]

    def _highest(self, count: int) -> list[int]:
        return list(self.events.nlargest(count, "score").index)

    def _explain(self, index: int) -> Explanation:
        if index not in self._explanations:
            rows = self.events["start_row"][index], self.events["end_row"][index]
            self._explanations[index] = self.detector.explain(self.table, rows)
        return self._explanations[index]

    def _with_channels(self, count: int) -> pd.DataFrame:
        named = {index: list(self._explain(index).channels.index[:3]) for index in self._highest(count)}
        channels = pd.Series([named.get(index, []) for index in self.events.index], dtype=object)
        return self.events.assign(channels=channels)

    def _score_table(self, series: Series) -> pd.DataFrame:
        table = pd.DataFrame(
            {"score": self.scores, "alarm": (self.scores > self.detector.threshold_).astype(int)}
        )
        if series.times is not None:
            table.insert(0, "time", series.times)
        return table if series.file_rows is None else table.iloc[np.argsort(series.file_rows)]

    def _write_events(self, path: Path, as_json: bool) -> None:
        events = self._with_channels(_NAMED)
        if as_json:
            stamps = events.select_dtypes(["datetime", "datetimetz"])
            events = events.assign(
                **{str(name): [time.isoformat() for time in stamps[name]] for name in stamps}
            )
            events.to_json(path, orient="records", indent=1, force_ascii=False)
        else:
            cells = [_as_spreadsheet_text(", ".join(names)) for names in events["channels"]]
            # Without a byte-order mark, spreadsheets read UTF-8 names in a legacy code page.
            encoding = "utf-8" if "".join(cells).isascii() else "utf-8-sig"
            events.assign(channels=cells).to_csv(path, index=False, encoding=encoding)

    def _page(self, title: str, summary: str) -> str:
        from tada_torch.report import plot_event, plot_scores
        from tada_torch.report.page import Section, render_page

        overview = plot_scores(self.table, self.scores, self.detector.threshold_, self.events)
        sections = [Section("Overview", [summary, *self.facts()], overview)]
        if len(self.events):
            listed = self._highest(_NAMED)
            note = f"The {len(listed)} highest of {len(self.events)}. " * (len(listed) < len(self.events))
            table = _readable(self._with_channels(_NAMED).loc[listed])
            table.insert(0, "event", range(1, len(listed) + 1))
            sections.append(
                Section("Events", [note + f"Highest first; up to {_DRAWN} are drawn below."], None, table)
            )
        for rank, index in enumerate(self._highest(_DRAWN), 1):
            event, why = _readable(self._with_channels(0).loc[[index]]).iloc[0], self._explain(index)
            text = [f"Peak score {event['score']} at {event['peak']}, raised by the {event['view']} view."]
            if len(why.pairs):
                text.append("Below: the distances that changed most (0 is in step, 1 is unrelated).")
            heading = f"Event {rank}: {event['start']} to {event['end']}"
            sections.append(Section(heading, text, plot_event(why), why.pairs.head(5).round(2)))
        return render_page(f"Anomaly report: {title}", sections)


def _readable(events: pd.DataFrame) -> pd.DataFrame:
    table = events[["start", "end", "peak"]].astype(str)
    channels = [", ".join(names) for names in events["channels"]]
    return table.assign(score=events["score"].map("{:.4g}".format), view=events["view"], channels=channels)


def _as_spreadsheet_text(cell: str) -> str:
    """Keep a spreadsheet from running a channel's name as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
