"""The commands that work on whole files."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sklearn.base import clone

from tada_torch.cli._parser import DETECTOR_FLAGS
from tada_torch.cli._reader_options import reader_options
from tada_torch.cli._reading import check_all_read, ignored_channels, named, read, read_for
from tada_torch.cli._results import Results
from tada_torch.detection import FewWindowsWarning, TadaDetector
from tada_torch.detection.findings import Findings
from tada_torch.fitting.inputs import as_table
from tada_torch.fitting.schema import InputSchema
from tada_torch.io.atomic import check_writable
from tada_torch.io.models import check_replaceable
from tada_torch.io.series import Series, SeriesSet, Span, find_files
from tada_torch.topology import CoherenceGraph

_UNWRITTEN_FORMATS = (".gz", ".bz2", ".xz", ".xls", ".xlsx", ".parquet", ".npy")
_BLIND_SPOT = (
    "This is the paper's method: it sees how the channels' correlations are arranged, but not a step, a "
    "spike or drift in one of them. Add --auto to find those too."
)


def detect(args: argparse.Namespace) -> None:
    check_outputs([args.out, args.events, args.report], [*args.files, *args.train, *(args.calibrate or [])])
    detector, options, span = _detector(args), reader_options(args), Span(args.start, args.end)
    if args.train:
        train = read(args.train, options | {"absent_ok": True})
        options = InputSchema.of(as_table(next(iter(train.values())))).reader_options(**options) | {
            "absent_ok": False
        }
        wanted = read(args.files, options, reader_options(args), span)
        _fit(detector, train, args)
        described = named(list(train))
        wanted.failures |= train.failures
        _report(wanted, lambda name, series: _scored(detector, name, series), described, args)
        return

    def by_itself(_: str, series: Series) -> tuple[TadaDetector, Findings]:
        fresh = clone(detector)
        if not args.calibrate:
            return fresh, fresh.scan(series)
        _fit(fresh, {series.name: series}, args)
        return _scored(fresh, series.name, series)

    _report(read(args.files, options, span=span), by_itself, None, args)


def fit(args: argparse.Namespace) -> None:
    check_outputs([args.out], [*args.files, *(args.calibrate or [])])
    check_replaceable(args.out)
    detector, train = (
        _detector(args),
        read(args.files, reader_options(args), span=Span(args.start, args.end)),
    )
    check_all_read(train)
    _fit(detector, train, args)
    machines = getattr(detector, "machines_", None)
    for machine in machines.values() if machines else [detector]:
        machine.check_threshold()
    detector.save(args.out)
    if machines:
        print(f"Wrote {args.out}: a model for each of {named(list(machines))}")
    else:
        print(f"Wrote {args.out}: {detector.summary()}, threshold {detector.threshold_:.4g}")


def score(args: argparse.Namespace) -> None:
    check_outputs([args.out, args.events, args.report], [args.model, *args.files])
    detector = load_model(args).set_params(progress=sys.stderr.isatty())
    muted, others = ignored_channels(detector, args)
    if muted:
        detector.mute(muted)
    wanted = read_for(detector, args, Span(args.start, args.end))
    if others and not any("(ignored)" in series.summary for series in wanted.values()):
        warnings.warn(f"--ignore names {others[0]!r}, which is no channel and no column.", stacklevel=1)
    _report(
        wanted, lambda name, series: _scored(detector, name, series), f"that of {Path(args.model).name}", args
    )


def export(args: argparse.Namespace) -> None:
    out = args.out or ("monitor.pt" if args.stream else "scorer.pt")
    check_outputs([out], [args.model])
    detector = load_model(args)
    detector.export(out, stream=args.stream)
    scorer, size = detector.scorer_, Path(out).stat().st_size / 1000
    takes = (
        f"rows [{scorer.n_channels}]" if args.stream else f"windows [B, {scorer.window}, {scorer.n_channels}]"
    )
    further = " and alarms" if Path(out).suffix.lower() == ".onnx" else " and events"
    print(f"Wrote {out} ({size:.0f} KB) for {takes}. It gives the model's scores{further * args.stream}.")


def load_model(args: argparse.Namespace) -> TadaDetector:
    detector = TadaDetector.load(args.model)
    detector = detector if args.machine is None else detector.for_machine(args.machine)
    if getattr(args, "adapt", None) is not None:
        detector.set_params(adapt=args.adapt)
    return detector


def _detector(args: argparse.Namespace) -> TadaDetector:
    options = {name: value for name in DETECTOR_FLAGS if (value := getattr(args, name)) is not None}
    options = ({"window": "auto", "views": "auto"} if args.auto else {}) | options
    if args.auto and args.views:
        options["views"] = ["auto", *(name for name in args.views if name != "auto")]
    if args.window and len(args.window) == 1:
        options["window"] = args.window[0]
    if args.graph == "coherence":
        if args.band is None or args.sample_rate is None:
            raise ValueError("--graph coherence needs --band LOW HIGH and --sample-rate HZ.")
        segment = (
            args.segment or min([size for size in args.window or () if isinstance(size, int)] or [100]) // 4
        )
        options["graph"] = CoherenceGraph(args.band, args.sample_rate, segment)
    elif args.band or args.sample_rate or args.segment:
        raise ValueError("--band, --sample-rate and --segment apply only with --graph coherence.")
    return TadaDetector(**options, progress=sys.stderr.isatty())


def _fit(detector: TadaDetector, train: dict[str, Series], args: argparse.Namespace) -> None:
    """One model for each machine if a column or an index names them, and otherwise one for all the files."""

    def grouped(found: dict[str, Series]) -> Any:
        by_machine = any(one.options.get("by") or one.source_positions is not None for one in found.values())
        return dict(found) if by_machine else list(found.values())

    clean = read(args.calibrate, reader_options(args) | {"absent_ok": True}) if args.calibrate else None
    with warnings.catch_warnings():
        if clean:
            warnings.simplefilter("ignore", FewWindowsWarning)
        detector.fit(grouped(train))
    if clean:
        detector.calibrate(grouped(clean) if hasattr(detector, "machines_") else list(clean.values()))


def _scored(detector: TadaDetector, name: str, series: Series) -> tuple[TadaDetector, Findings]:
    machine = detector.for_machine(name)
    return machine, machine.findings(series)


def _report(
    wanted: SeriesSet,
    work: Callable[[str, Series], tuple[TadaDetector, Findings]],
    trained_on: str | None,
    args: argparse.Namespace,
) -> None:
    """Score, print and write. A series that fails is named, and the others' results are kept."""
    has_machines = any(series.source_positions is not None for series in wanted.values())
    results = Results(is_fleet=len(wanted) > 1 or has_machines, skipped=dict(wanted.failures))
    for name, series in wanted.items():
        try:
            detector, found = work(name, series)
            results.add(name, detector, found.under(args.min_strength, args.min_duration), trained_on)
        except ValueError as error:
            if len(wanted) == 1:
                raise
            results.skipped[name] = str(error)
            warnings.warn(f"skipped {name}: {error}", stacklevel=1)
            continue
        if getattr(args, "auto", False) and len(wanted) == 1:
            print(f"Chosen: {results.about[name]['Chosen']}.")
        results.print(name)
    if results.found:
        results.print_fleet()
        written = results.write(args.out, args.events, args.report, named(list(results.found)), args.warned)
        if args.command == "detect" and not args.auto and not args.views:
            print(_BLIND_SPOT)
        print(
            f"Wrote {', '.join(written)}"
            if written
            else "Use --report report.html to see them, or --out scores.csv."
        )
    if failed := list(results.skipped):
        raise ValueError(f"There are no results for {named(failed)}; the warnings above say why.")


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Before any work: each output can be written, and is neither an input nor another output."""
    taken: dict[str, str] = {}
    for source in inputs:
        with suppress(FileNotFoundError):  # Reading it will say so.
            taken |= dict.fromkeys(map(str, find_files(source)), "an input")
    for output in filter(None, outputs):
        check_writable(output)
        for other, role in taken.items():
            if _same_file(output, other):
                raise ValueError(f"{output} is also {role}, and would be overwritten. Choose another name.")
        if Path(output).suffix.lower() in _UNWRITTEN_FORMATS:
            raise ValueError(f"Cannot write {output}: that format is only read. Tables are written as .csv.")
        taken[output] = "another output"


def _same_file(one: str, other: str) -> bool:
    try:
        return Path(one).samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)
