"""`tada update`: some rows were normal."""

import argparse

import numpy as np

from tada_torch.cli._commands import check_outputs
from tada_torch.cli._reading import check_all_read, cut, ignored_channels, named, read_for
from tada_torch.detection import TadaDetector
from tada_torch.io.models import check_replaceable
from tada_torch.io.series import Series, SeriesSet, Span

# With more than this share of the rows still in alarm, the update has not done what it was for.
_STILL_ALARMING = 0.1


def update(args: argparse.Namespace) -> None:
    check_outputs([args.out], [args.model, *args.files])
    check_replaceable(args.out)
    span, whole = Span(args.start, args.end), TadaDetector.load(args.model)
    detector = whole if args.machine is None else whole.for_machine(args.machine)
    if muted := ignored_channels(detector, args)[0]:
        raise ValueError(f"An update needs every channel of the model, so it cannot ignore {muted[0]!r}.")
    normal = read_for(detector, args, None)
    check_all_read(normal)
    if detector is not whole:
        _keep_machine(normal, args.machine)
    uncut = dict(normal)
    cut(normal, span)
    before = _alarms(detector, uncut, normal)
    detector.update(dict(normal) if hasattr(detector, "machines_") else list(normal.values()))
    whole.save(args.out)
    after = _alarms(detector, uncut, normal)
    shares = f"{after.mean():.0%} alarm now, against {before.mean():.0%} before"
    print(f"Wrote {args.out}. Of the {len(after):,} normal rows, {shares}.")
    if after.mean() > _STILL_ALARMING:
        print("A window also holds the rows round these. Try a wider --from and --to, or --min-strength.")


def _keep_machine(found: SeriesSet, machine: str) -> None:
    """Of a table that names its machines, another's rows say nothing of this one."""
    others = [name for name, series in found.items() if series.options.get("by") and name != machine]
    if len(others) == len(found):
        raise ValueError(f"The data has rows of {named(others)}, and none of {machine}. Check --machine.")
    for name in others:
        del found[name]


def _alarms(detector: TadaDetector, uncut: dict[str, Series], normal: SeriesSet) -> np.ndarray:
    """Of the normal rows, as they are judged in their place."""
    alarms = []
    for name, part in normal.items():
        found = detector.for_machine(name).findings(uncut[name])
        times = found.table.times
        if part is uncut[name] or times is None or part.times is None:
            alarms.append(found.alarms)
        else:
            alarms.append(found.alarms[(times >= part.times.min()) & (times <= part.times.max())])
    return np.concatenate(alarms)
