"""`tada watch`: rows from a file, a named pipe or standard input to JSON lines."""

import argparse
import hashlib
import json
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from tada_torch.cli._commands import check_outputs, load_model
from tada_torch.cli._follow import NEW_FILE, Follower
from tada_torch.cli._metrics import Progress, check_metrics_file, write_metrics
from tada_torch.cli._pipe import Pipe
from tada_torch.cli._service import PeriodicWrite, postponed_signals
from tada_torch.cli._splitting import LONGEST_LINE
from tada_torch.detection import StreamScore, StreamScorer
from tada_torch.io.series import LineParser, MalformedLineError

_POLL_SECONDS = 0.1
# Writers buffer their output, so a shorter pause says nothing about a fast feed.
_LEAST_SILENCE_SECONDS = 5.0
# With this many bad lines and no good one, it is the input as a whole that is wrong.
_MOST_BAD_AT_FIRST = 50


def watch(args: argparse.Namespace) -> None:
    if args.follow and args.file is None:
        raise ValueError("--follow needs a file. Standard input is read for as long as it is open.")
    try:
        "".encode(args.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown --encoding {args.encoding!r}. Try utf-8 or cp1252.") from None
    check_outputs([args.state, args.metrics], [args.model, *filter(None, [args.file])])
    if args.metrics:
        check_metrics_file(args.metrics)
    with closing(_Watcher(args)) as watcher, postponed_signals() as signals:
        watcher.run(signals)


class _Watcher:
    """Records are written before the state is saved, so a kill may repeat some but loses none."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._identity = [hashlib.sha256(Path(args.model).read_bytes()).hexdigest(), args.machine, args.adapt]
        self._stream = (
            self._resumed() if args.state and Path(args.state).exists() else load_model(args).stream()
        )
        self._saved: dict[str, Any] = self._stream.source or {}
        records = self._stream.arrivals.records
        records.decimal = args.decimal or records.decimal
        records.add_missing(args.missing or ())
        self._parser = LineParser(records, args.delimiter)
        self._line, self._is_after_cr = 0, False
        self._source = self._open()
        self._is_cut = isinstance(self._source, Pipe) and self._saved.get("is_cut", False)
        self._progress = Progress(last_row_at=self._saved.get("last_row_at", 0.0))
        self._is_unsaved = False
        self._state = PeriodicWrite(args.state, self._save, "a restart would repeat more records")
        self._metrics = PeriodicWrite(args.metrics, self._write_metrics, "the metrics are out of date")

    def run(self, signals: list[int]) -> None:
        """Until the input ends, or a signal is noted."""
        longest_silence = max(self._stream.arrivals.clock.longest_gap, _LEAST_SILENCE_SECONDS)
        heard = time.monotonic()
        self._metrics.now()
        while True:
            rows = self._progress.rows
            self._read_lines(signals)
            if self._source.is_finished or signals:
                break
            if self._progress.rows > rows:
                heard = time.monotonic()
            elif time.monotonic() - heard > longest_silence:
                self._stream.report_silence()
                self._write([])
            self._write_files_if_due()
            self._source.wait(_POLL_SECONDS)
        if self._parser.lines_of_data and self._has_no_row() and not signals:
            raise ValueError(
                "No line held the model's channels. Send a header line, or the training columns alone."
            )
        if not (self._args.state or signals):  # Otherwise the last row may have more readings to come.
            self._write(self._stream.flush())
        self._metrics.now()
        self._save()

    def close(self) -> None:
        self._source.close()

    def _open(self) -> Follower | Pipe:
        args, saved = self._args, self._saved
        if args.file is None:
            return Pipe(None, args.encoding, follow=False)
        if Path(args.file).exists() and not Path(args.file).is_file():
            if saved:  # Its writer may have outlived the last run, and will then send no header again.
                self._parser.restore(saved["parser"] | {"expects_header": True})
            return Pipe(args.file, args.encoding, args.follow)
        if saved.get("place"):
            self._parser.restore(saved["parser"])
            self._line = saved["line"]
        may_grow = bool(args.follow or args.state)
        return Follower(args.file, saved.get("place"), args.encoding, args.follow, may_grow)

    def _read_lines(self, signals: list[int]) -> None:
        for line in self._source.lines():
            self._is_unsaved = True
            if line == NEW_FILE:
                self._parser.expects_header, self._line = True, 0
                continue
            try:
                self._take(line)
            except MalformedLineError as error:
                self._skip(error)
            self._write_files_if_due()
            # The rest of a file waits for the next run. What has left a pipe would be lost.
            if signals and isinstance(self._source, Follower):
                return

    def _take(self, line: bytes) -> None:
        text = line.decode(self._source.encoding or "utf-8", "replace")
        is_rest_of_crlf, self._is_after_cr = self._is_after_cr and text == "\n", text.endswith("\r")
        if is_rest_of_crlf:
            return
        self._line += 1
        if len(line) >= LONGEST_LINE:
            raise MalformedLineError("it is over a million bytes long")
        if self._is_cut:
            self._is_cut = False
            with suppress(ValueError):
                if self._parser.parse(text) is None:  # A header, so the writer has started afresh too.
                    return
            raise MalformedLineError("it may be the rest of a line that the last run began to read")
        reading = self._parser.parse(text)
        if reading is None:
            return
        if not self._progress.rows:
            print(f"tada: {self._parser.summary(reading)}", file=sys.stderr, flush=True)
        self._progress.rows += 1
        self._progress.last_row_at = time.time()
        self._write(self._stream.update(reading))

    def _has_no_row(self) -> bool:
        return not self._progress.rows and not self._saved

    def _resumed(self) -> StreamScorer:
        stream = StreamScorer.load(self._args.state)
        if not isinstance(stream.source, dict) or stream.source.get("identity") != self._identity:
            raise ValueError(
                f"{self._args.state} belongs to another model, machine or --adapt. Give another --state, or "
                "delete it to start afresh."
            )
        return stream

    def _skip(self, error: MalformedLineError) -> None:
        self._progress.malformed += 1
        print(f"tada: skipped line {self._line}: {error}", file=sys.stderr, flush=True)
        if self._progress.malformed >= _MOST_BAD_AT_FIRST and self._has_no_row():
            raise ValueError(f"None of the first {self._progress.malformed} lines could be used: {error}.")

    def _write(self, results: list[StreamScore]) -> None:
        events = self._stream.events()
        self._is_unsaved |= bool(events)
        if results:
            self._progress.score = results[-1].score
        if self._args.events:
            records = [event._asdict() for event in events]
        else:
            stamps = ({} if stamp is None else {"time": stamp} for stamp in self._stream.times)
            records = [stamp | result._asdict() for stamp, result in zip(stamps, results, strict=False)]
            for event in (event for event in events if event.state == "accepted"):
                print(f"tada: row {event.row}: {event.sentence}", file=sys.stderr, flush=True)
        for record in records:
            # In one piece, so that a kill leaves no half record.
            sys.stdout.write(json.dumps(record, default=str) + "\n")
            sys.stdout.flush()

    def _write_files_if_due(self) -> None:
        self._state.if_due()
        self._metrics.if_due()

    def _write_metrics(self) -> None:
        if self._args.metrics:
            write_metrics(self._args.metrics, self._stream, self._progress)

    def _save(self) -> None:
        if not (self._args.state and self._is_unsaved):
            return
        self._stream.source = {
            "identity": self._identity,
            "place": self._source.place(),
            "parser": self._parser.state(),
            "line": self._line,
            "is_cut": isinstance(self._source, Pipe) and self._source.is_in_line,
            "last_row_at": self._progress.last_row_at,
        }
        self._stream.save(self._args.state)
        self._is_unsaved = False
