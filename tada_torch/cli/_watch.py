"""`tada watch`: rows from a file, a named pipe or standard input to JSON lines and notifications."""

import argparse
import hashlib
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from tada_torch.cli._commands import check_outputs, load_model
from tada_torch.cli._feed import Feed
from tada_torch.cli._follow import NEW_FILE, Follower
from tada_torch.cli._metrics import Progress, check_metrics_file, write_metrics
from tada_torch.cli._notify import Notifier
from tada_torch.cli._output import say, write_record
from tada_torch.cli._pipe import Pipe
from tada_torch.cli._service import PeriodicWrite, noted_hangups, owning, postponed_signals
from tada_torch.detection import StreamEvent, StreamScore, StreamScorer
from tada_torch.fitting.muting import channels_named
from tada_torch.io.atomic import remove_partial_files
from tada_torch.io.series import LineParser, LiveReading, Span

_POLL_SECONDS = 0.1
# Writers buffer their output, so a shorter pause says nothing about a fast feed.
_LEAST_SILENCE_SECONDS = 5.0
# Notifications get this long at the end of the input, and this long after a signal.
_LAST_DELIVERY_SECONDS, _HURRIED_DELIVERY_SECONDS = 15.0, 2.0


def watch(args: argparse.Namespace) -> None:
    if args.follow and args.file is None:
        raise ValueError("--follow needs a file. Standard input is read for as long as it is open.")
    if args.end and (args.follow or args.state):
        raise ValueError(
            "With --follow or --state, the rows after --to would never be scored. Leave one out."
        )
    try:
        "".encode(args.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown --encoding {args.encoding!r}. Try utf-8 or cp1252.") from None
    check_outputs([args.state, args.metrics], [args.model, *filter(None, [args.file])])
    if args.metrics:
        check_metrics_file(args.metrics)
    with ExitStack() as held:
        hangups = held.enter_context(noted_hangups())
        if args.state:
            held.enter_context(owning(args.state))
        for path in filter(None, [args.state, args.metrics]):
            remove_partial_files(path)
        watcher = held.enter_context(closing(_Watcher(args)))
        watcher.run(held.enter_context(postponed_signals()), hangups)


class _Watcher:
    """Records are written before the state is saved, so a kill may repeat some but loses none."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._span = args, Span(args.start, args.end)
        self._identity, self._stream = self._new_stream()
        self._is_within: bool | None = None  # whether the latest row lay in that span
        self._is_unsaved = False
        if args.state and Path(args.state).exists():
            self._resume()
        self._stream.set_policy(args.min_strength, args.min_duration)
        saved = self._stream.source or {}
        records = self._stream.arrivals.records
        records.decimal = args.decimal or records.decimal
        records.add_missing(args.missing or ())
        records.machine = args.machine
        self._progress = Progress(last_row_at=saved.get("last_row_at", 0.0))
        self._feed = Feed(LineParser(records, args.delimiter), self._progress, saved)
        monitor = args.machine or Path(args.metrics or args.model).stem
        self._notifier = Notifier(args.notify, monitor, saved.get("notifications", ()))
        self._n_saved_waiting = self._notifier.n_waiting
        self._source = self._open(saved)
        self._state = PeriodicWrite(args.state, self._save, "a restart would repeat more records")
        self._metrics = PeriodicWrite(args.metrics, self._write_metrics, "the metrics are out of date")

    def run(self, signals: list[int], hangups: list[int] | None = None) -> None:
        """Until the input ends, or a signal is noted. Each hangup loads the model again."""
        longest_silence = max(self._stream.arrivals.clock.longest_gap, _LEAST_SILENCE_SECONDS)
        heard = time.monotonic()
        self._metrics.now()
        while True:
            rows = self._progress.rows
            self._read_lines(signals, hangups)
            if self._source.is_finished or signals:
                break
            if self._progress.rows > rows:
                heard = time.monotonic()
            elif (silence := time.monotonic() - heard) > longest_silence and not self._progress.unreadable:
                self._stream.report_silence(silence)
                self._write([])
            self._keep_house(hangups)
            self._source.wait(_POLL_SECONDS)
        if not signals:
            self._feed.check_any_row()
            if self._progress.rows and not self._progress.last_row_at:
                say("warning: no row lay between --from and --to.")
            if not self._args.state:  # Otherwise the last row may have more readings to come.
                self._write(self._stream.flush())
        self._finish(signals)

    def close(self) -> None:
        self._source.close()
        self._notifier.close()

    def _new_stream(self) -> tuple[list[Any], StreamScorer]:
        """Of the model file as it is now, and what a state must agree in."""
        args = self._args
        identity = [hashlib.sha256(Path(args.model).read_bytes()).hexdigest(), args.machine, args.adapt]
        detector = load_model(args)
        muted, unknown = channels_named(args.ignore or (), detector.channels_)
        if unknown:
            listed = ", ".join(map(repr, detector.channels_[:20]))
            raise ValueError(
                f"--ignore names {unknown[0]!r}, which is no channel of the model. It has {listed}."
            )
        if muted:
            detector.mute(muted)
        return identity, detector.stream()

    def _resume(self) -> None:
        """A state also serves a model that was updated since."""
        stream = StreamScorer.load(self._args.state)
        saved = stream.source.get("identity") if isinstance(stream.source, dict) else None
        if saved != self._identity and not (
            saved and saved[1:] == self._identity[1:] and stream.is_fitted_like(self._stream)
        ):
            raise ValueError(
                f"{self._args.state} belongs to another model, machine or --adapt. Give another --state, or "
                "delete it to start afresh."
            )
        if saved != self._identity or stream.arrivals.schema.muted or self._args.ignore:
            stream.take_model_of(self._stream)
            self._is_unsaved = True
        self._stream = stream

    def _reload(self) -> None:
        try:
            identity, fresh = self._new_stream()
            if identity != self._identity:
                self._stream.take_model_of(fresh)
        except (OSError, ValueError) as error:
            say(f"warning: still watching with the old model: {error}")
            return
        say(
            f"{self._args.model} has not changed"
            if identity == self._identity
            else f"now using the new {self._args.model}"
        )
        self._identity, self._is_unsaved = identity, True
        self._state.now()

    def _open(self, saved: dict[str, Any]) -> Follower | Pipe:
        args, feed = self._args, self._feed
        is_pipe = args.file is None or (Path(args.file).exists() and not Path(args.file).is_file())
        if is_pipe:
            feed.is_cut = saved.get("is_cut", False)
            if saved and args.file:  # Its writer may have outlived the last run, and then sends no header.
                feed.parser.restore(saved["parser"] | {"expects_header": True})
            return Pipe(args.file, args.encoding, args.follow)
        if saved.get("place"):
            feed.parser.restore(saved["parser"])
            feed.line, feed.is_cut = saved["line"], saved.get("is_cut", False)
        may_grow = bool(args.follow or args.state)
        return Follower(args.file, saved.get("place"), args.encoding, args.follow, may_grow)

    def _read_lines(self, signals: list[int], hangups: list[int] | None) -> None:
        for line in self._source.lines():
            self._is_unsaved = True
            if line == NEW_FILE:
                self._feed.begin_file()
                continue
            reading = self._feed.read(line, self._source.encoding)
            if event := self._feed.change_of_health(*self._stream.latest()):
                say(f"row {event.row}: {event.sentence}")
                self._announce(event)
            if reading is not None and self._is_wanted(reading):
                self._progress.last_row_at = time.time()
                self._write(self._stream.update(reading))
            # The rest of a file waits for the next run. What has left a pipe would be lost.
            if signals and isinstance(self._source, Follower):
                return
            self._keep_house(hangups)

    def _is_wanted(self, reading: LiveReading) -> bool:
        """By --from and --to. A row whose time cannot be read goes with the row before it."""
        if reading.seconds is not None or self._is_within is None:
            self._is_within = self._span.place(reading) == 0
        return self._is_within

    def _write(self, results: list[StreamScore]) -> None:
        if results:
            self._progress.score = results[-1].score
        if not self._args.events:
            for stamp, result in zip(self._stream.times, results, strict=False):
                write_record(({} if stamp is None else {"time": stamp}) | result._asdict())
        for event in self._stream.events():
            if event.state == "accepted" and not self._args.events:
                say(f"row {event.row}: {event.sentence}")
            self._announce(event)

    def _announce(self, event: StreamEvent) -> None:
        self._is_unsaved = True
        self._notifier.announce(event)
        if self._args.events:
            write_record(event._asdict())

    def _keep_house(self, hangups: list[int] | None) -> None:
        if hangups:
            hangups.clear()
            self._reload()
        self._notifier.report_trouble()
        self._state.if_due()
        self._metrics.if_due()

    def _finish(self, signals: list[int]) -> None:
        if self._notifier.n_waiting:
            self._state.now()  # First, in case the wait is cut short.
            self._notifier.wait(_LAST_DELIVERY_SECONDS, lambda: bool(signals))
            self._notifier.wait(_HURRIED_DELIVERY_SECONDS, lambda: not signals)
            self._notifier.report_trouble()
        if count := self._notifier.n_waiting:
            fate = "The state keeps them for the next run" if self._args.state else "--state would keep them"
            say(f"warning: notifications that were not delivered: {count}. {fate}.")
        self._metrics.now()
        self._save()

    def _write_metrics(self) -> None:
        if self._args.metrics:
            write_metrics(self._args.metrics, self._stream, self._progress, self._notifier.receivers)

    def _save(self) -> None:
        n_waiting = self._notifier.n_waiting
        if not (self._args.state and (self._is_unsaved or n_waiting != self._n_saved_waiting)):
            return
        self._stream.source = self._feed.state() | {
            "identity": self._identity,
            "place": self._source.place(),
            "is_cut": self._feed.is_cut or (isinstance(self._source, Pipe) and self._source.is_in_line),
            "last_row_at": self._progress.last_row_at,
            "notifications": self._notifier.state(),
        }
        self._stream.save(self._args.state)
        self._is_unsaved, self._n_saved_waiting = False, n_waiting
