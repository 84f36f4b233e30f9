"""`tada watch --metrics`: Prometheus's text format, for the textfile collector of node_exporter."""

import math
import stat
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tada_torch.cli._notify import Receiver
from tada_torch.detection import StreamEvent, StreamScorer
from tada_torch.io.atomic import atomic_path

_FIRST_WORDS = b"# HELP tada_"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
# The collector runs as another user.
_READABLE_BY_ALL = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
_OF_RECEIVERS: list[tuple[str, str, Callable[[Receiver], int]]] = [
    ("sent_total", "Notifications that this receiver took.", lambda one: one.sent),
    ("failed_total", "Attempts that failed.", lambda one: one.failures),
    ("dropped_total", "Notifications that a full queue lost.", lambda one: one.dropped),
    ("waiting", "Notifications that have yet to be delivered.", lambda one: len(one.waiting())),
]


@dataclass
class Progress:
    """The counts are of this run."""

    rows: int = 0
    malformed: int = 0
    score: float = math.nan
    last_row_at: float = 0.0  # Unix time by this machine's clock, as the row's own time may have no zone
    unreadable: StreamEvent | None = None  # the open event, while most lines are skipped


def check_metrics_file(path: str) -> None:
    """A slip must cost no file but earlier metrics, such as the one that standard input comes from."""
    if Path(path).exists():
        with Path(path).open("rb") as file:
            start = file.read(len(_FIRST_WORDS))
        if start not in (b"", _FIRST_WORDS):
            raise ValueError(
                f"{path} exists and does not hold tada's metrics, so it will not be overwritten. "
                "Choose another --metrics."
            )


def write_metrics(
    path: str, stream: StreamScorer, progress: Progress, receivers: Sequence[Receiver] = ()
) -> None:
    # The collector refuses a series that two files have, so each file's name labels its own.
    text = _as_text(Path(path).stem, stream, progress, receivers)
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))
        temporary.chmod(temporary.stat().st_mode | _READABLE_BY_ALL)


def _as_text(monitor: str, stream: StreamScorer, progress: Progress, receivers: Sequence[Receiver]) -> str:
    events = [*stream.open_events(), *filter(None, [progress.unreadable])]
    by_channel = {
        _label("channel", name): sum(name in event.channels or not event.channels for event in events)
        for name in stream.arrivals.schema.channels
    }
    strengths = {_label("channel", name): value for name, value in stream.strengths().items()}
    skipped = {
        _label("reason", "malformed"): progress.malformed,
        _label("reason", "late"): stream.arrivals.clock.left_out,
    }
    is_dead = any(event.kind == "dead feed" for event in events)
    metrics: list[tuple[str, str, float | Mapping[str, float]]] = [
        ("score", "The latest score, or NaN before the first.", progress.score),
        ("threshold", "The score above which a window alarms.", float(stream.scorer.threshold)),
        ("open_events", "Open events that concern this channel.", by_channel),
        ("strength", "This channel's present strength, or 0 if no event concerns it.", strengths),
        ("dead_feed", "1 while a dead feed is open, or else 0.", is_dead),
        ("rows_read_total", "Lines that held a reading.", progress.rows),
        ("rows_skipped_total", "Lines that were not scored.", skipped),
        ("last_row_timestamp_seconds", "When the last row came, or 0 if none has.", progress.last_row_at),
        ("heartbeat_timestamp_seconds", "When this file was written.", time.time()),
    ]
    each = {_label("receiver", str(receiver.number)): receiver for receiver in receivers}
    for name, meaning, count in _OF_RECEIVERS if receivers else ():
        metrics.append((f"notifications_{name}", meaning, {label: count(one) for label, one in each.items()}))
    lines = []
    for name, meaning, values in metrics:
        lines.append(f"# HELP tada_{name} {meaning}")
        lines.append(f"# TYPE tada_{name} {'counter' if name.endswith('_total') else 'gauge'}")
        for label, value in values.items() if isinstance(values, Mapping) else [("", values)]:
            labels = ",".join(filter(None, (_label("monitor", monitor), label)))
            lines.append(f"tada_{name}{{{labels}}} {_number(value)}")
    return "\n".join(lines) + "\n"


def _label(name: str, value: str) -> str:
    return f'{name}="{value.translate(_ESCAPES)}"'


def _number(value: float) -> str:
    text = repr(float(value)).removesuffix(".0")
    return {"nan": "NaN", "inf": "+Inf", "-inf": "-Inf"}.get(text, text)
