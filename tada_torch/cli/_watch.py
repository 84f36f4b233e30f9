"""`tada watch`: rows from a file or standard input to JSON lines."""

import argparse
import hashlib
import io
import json
import sys
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tada_torch.cli._commands import check_outputs, load_model
from tada_torch.cli._follow import LONGEST_LINE, NEW_FILE, Follower, whole_lines
from tada_torch.detection import StreamScore, StreamScorer
from tada_torch.io.series import LineParser, MalformedLineError

_POLL_SECONDS = 0.1
_SAVE_SECONDS = 1.0
_LEAST_SILENCE_SECONDS = 5.0
# With this many bad lines and no good one, it is the input as a whole that is wrong.
_MOST_BAD_AT_FIRST = 50


def watch(args: argparse.Namespace) -> None:
    if args.follow and args.file is None:
        raise ValueError("--follow needs a file. Standard input is read for as long as it is open.")
    if args.file and "\n".encode(args.encoding)[-1:] != b"\n":
        raise ValueError(f"A file in {args.encoding} cannot be watched. Send it to standard input instead.")
    check_outputs([args.state], [args.model, *filter(None, [args.file])])
    watcher = _Watcher(args)
    try:
        if args.file is None:
            watcher.read(_standard_input(args.encoding))
        else:
            watcher.read_file(args.file)
        watcher.finish()
    finally:
        watcher.close()


def _standard_input(encoding: str) -> Iterable[bytes | str]:
    if "\n".encode(encoding)[-1:] == b"\n" and b"\0" not in "\n".encode(encoding):
        return whole_lines(sys.stdin.buffer, with_unfinished=True)
    text = io.TextIOWrapper(sys.stdin.buffer, encoding, errors="replace")
    return iter(lambda: text.readline(LONGEST_LINE), "")


class _Watcher:
    """Records are written before the state is saved, so a kill may repeat some but loses none."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._follower: Follower | None = None
        self._identity = [hashlib.sha256(Path(args.model).read_bytes()).hexdigest(), args.machine, args.adapt]
        self._stream = (
            self._resumed() if args.state and Path(args.state).exists() else load_model(args).stream()
        )
        self._saved: dict[str, Any] = self._stream.source or {}
        records = self._stream.arrivals.records
        records.decimal = args.decimal or records.decimal
        records.add_missing(args.missing or ())
        self._parser = LineParser(records, args.delimiter)
        if args.file and self._saved.get("place"):
            self._parser.restore(self._saved["parser"])
        self._line = self._saved.get("line", 0) if args.file else 0
        self._good = self._bad = 0
        self._next_save, self._is_unsaved, self._cannot_save = time.monotonic() + _SAVE_SECONDS, False, False

    def read_file(self, path: str) -> None:
        args, stream = self._args, self._stream
        self._follower = Follower(path, self._saved.get("place"))
        heard = time.monotonic()
        while True:
            # With a state, a line without its end may be half written, and waits for the next run.
            if self.read(self._follower.lines(is_last_call=not (args.follow or args.state))):
                heard = time.monotonic()
            if not args.follow:
                return
            if time.monotonic() - heard > max(stream.arrivals.clock.longest_gap, _LEAST_SILENCE_SECONDS):
                stream.report_silence()
                self._is_unsaved |= self._write([])
            self._save_if_due()
            time.sleep(_POLL_SECONDS)

    def read(self, lines: Iterable[bytes | str]) -> bool:
        """Whether there were any."""
        any_line = False
        for line in lines:
            any_line = self._is_unsaved = True
            if line == NEW_FILE:
                self._parser.expects_header, self._line = True, 0
                continue
            self._line += 1
            try:
                if len(line) >= LONGEST_LINE:
                    raise MalformedLineError("it is over a million characters long")
                reading = self._parser.parse(
                    line if isinstance(line, str) else line.decode(self._args.encoding, "replace")
                )
            except MalformedLineError as error:
                self._skip(error)
                continue
            if reading is not None:
                if not self._good:
                    print(f"tada: {self._parser.summary(reading)}", file=sys.stderr, flush=True)
                self._good += 1
                self._write(self._stream.update(reading))
            self._save_if_due()
        return any_line

    def finish(self) -> None:
        if self._parser.lines_of_data and not self._good and not self._saved:
            raise ValueError(
                "No line held the model's channels. Send a header line, or the training columns alone."
            )
        if not self._args.state:
            self._write(self._stream.flush())
        elif self._is_unsaved:
            self._save()

    def close(self) -> None:
        if self._follower is not None:
            self._follower.close()

    def _resumed(self) -> StreamScorer:
        stream = StreamScorer.load(self._args.state)
        if not isinstance(stream.source, dict) or stream.source.get("identity") != self._identity:
            raise ValueError(
                f"{self._args.state} belongs to another model, machine or --adapt. Give another --state, or "
                "delete it to start afresh."
            )
        return stream

    def _skip(self, error: MalformedLineError) -> None:
        self._bad += 1
        print(f"tada: skipped line {self._line}: {error}", file=sys.stderr, flush=True)
        if self._bad >= _MOST_BAD_AT_FIRST and not self._good and not self._saved:
            raise ValueError(f"None of the first {self._bad} lines could be used: {error}.")

    def _write(self, results: list[StreamScore]) -> bool:
        events = self._stream.events()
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
        return bool(records)

    def _save_if_due(self) -> None:
        if not (self._args.state and self._is_unsaved and (began := time.monotonic()) >= self._next_save):
            return
        try:
            self._save()
            self._cannot_save = False
        except OSError as error:
            # A monitor that stopped for a full disk would miss the next fault.
            if not self._cannot_save:
                problem = (
                    f"Cannot save {self._args.state} after line {self._line} ({error.strerror or error})"
                )
                warnings.warn(
                    f"{problem}. Still watching; a restart would repeat more records.", stacklevel=1
                )
            self._cannot_save = True
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, 10 * (time.monotonic() - began))

    def _save(self) -> None:
        place = None if self._follower is None else self._follower.place()
        self._stream.source = {
            "identity": self._identity,
            "place": place,
            "parser": self._parser.state(),
            "line": self._line,
        }
        self._stream.save(self._args.state)
        self._is_unsaved = False
