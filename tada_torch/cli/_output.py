"""Standard error that may be lost, and standard output that is always JSON."""

import json
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TextIO


def say(text: str) -> None:
    """To standard error. A log that has gone, or a full disk under it, must not end the work."""
    if sys.stderr is not None:  # Otherwise `print` would take standard output.
        with suppress(OSError, ValueError):
            print(f"tada: {text}", file=sys.stderr, flush=True)


def write_record(record: Mapping[str, Any]) -> None:
    """In one piece, so that a kill leaves no half record."""
    plain = {name: _finite(value) for name, value in record.items()}
    sys.stdout.write(json.dumps(plain, default=str, allow_nan=False) + "\n")
    sys.stdout.flush()


def flush_or_drop(stream: TextIO | None) -> None:
    """What cannot be written is dropped. Python would try again at exit, complain, and change the status."""
    try:
        if stream is not None:
            stream.flush()
    except OSError:
        assert stream is not None
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _finite(value: Any) -> Any:
    """JSON has neither NaN nor infinity. The largest number stands for that, and still alarms."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else math.copysign(sys.float_info.max, value)
