"""The series that a command works on: read, cut to its dates, and summed up."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from tada_torch.cli._reader_options import reader_options
from tada_torch.detection import TadaDetector
from tada_torch.fitting.muting import channels_named
from tada_torch.fitting.schema import without_layout
from tada_torch.io.series import SeriesSet, Span, read_many

_MOST_SUMMARIES = 12


def ignored_channels(detector: TadaDetector, args: argparse.Namespace) -> tuple[list[str], list[str]]:
    """Those of the model, and the other names. Without names, --ignore only leaves out columns."""
    is_named = hasattr(detector, "feature_names_in_")
    return channels_named(args.reader_ignore or (), detector.channels_ if is_named else [])


def check_all_read(found: SeriesSet) -> None:
    if found.failures:
        raise ValueError(f"{named(list(found.failures))} could not be read, so no model was written.")


def read_for(detector: TadaDetector, args: argparse.Namespace, span: Span | None) -> SeriesSet:
    given = reader_options(args)
    return read(args.files, detector.reader_options(**given), given, span)


def cut(found: SeriesSet, span: Span) -> None:
    """Series with no row in the span go."""
    whole = dict(found)
    for name, series in whole.items():
        if (part := span.of(series)) is None:
            del found[name]
        else:
            found[name] = part
    if whole and not found:
        times = [series.times for series in whole.values() if series.times is not None]
        first, last = min(one[0] for one in times), max(one[-1] for one in times)
        raise ValueError(f"No row lies between --from and --to. The data runs from {first} to {last}.")
    if outside := [name for name in whole if name not in found]:
        print(f"No row of {named(outside)} lies between --from and --to.")


def read(
    paths: Sequence[str],
    options: dict[str, Any],
    given: dict[str, Any] | None = None,
    span: Span | None = None,
) -> SeriesSet:
    """Remembered `options` that do not suit these files give way to the `given` ones."""
    try:
        found = read_many(paths, progress=sys.stderr.isatty(), **options)
    except ValueError:
        if given is None or (plainer := without_layout(options) | given) == options:
            raise
        found = read_many(paths, progress=sys.stderr.isatty(), **plainer)
    if span:
        cut(found, span)
    for series in list(found.values())[:_MOST_SUMMARIES]:
        print(series.summary, flush=True)
    if len(found) > _MOST_SUMMARIES:
        print(f"... and {len(found) - _MOST_SUMMARIES} more series", flush=True)
    return found


def named(names: list[Any]) -> str:
    return ", ".join(map(str, names[:4])) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
