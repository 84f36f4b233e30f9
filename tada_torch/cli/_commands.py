"""The commands that work on whole files."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from tada_torch.cli._parser import DETECTOR_FLAGS
from tada_torch.cli._reader_options import reader_options
from tada_torch.cli._results import Results
from tada_torch.detection import FewWindowsWarning, TadaDetector
from tada_torch.fitting.tables import Table, as_table
from tada_torch.io.atomic import atomic_path, check_writable
from tada_torch.io.models import check_replaceable
from tada_torch.io.series import Series, read_series
from tada_torch.topology import CoherenceGraph

_UNWRITTEN_FORMATS = (".gz", ".bz2", ".xz", ".xls", ".xlsx", ".parquet", ".npy")


def demo(args: argparse.Namespace) -> None:
    from tada_torch.datasets import topological_wheels
    from tada_torch.report import plot_scores

    _check_outputs([args.out], [])
    train, _ = topological_wheels(args.seed)
    values, labels = topological_wheels(args.seed + 1)
    rows = labels.nonzero()[0]
    print("Topological Wheels: 64 channels, 10,000 rows. Fitting on one series and scoring another,")
    print(f"in which channels 16, 17 and 48, 49 are linked for rows {rows[0]} to {rows[-1]} only.")
    detector = TadaDetector(window=500, stride=10, progress=sys.stderr.isatty()).fit(train)
    with warnings.catch_warnings(action="ignore", category=FewWindowsWarning):
        results = Results.of(detector, Table(values, labels=labels))
    results.print_summary()
    figure = plot_scores(results.table, results.scores, detector.threshold_, results.events)
    with atomic_path(args.out) as temporary:
        figure.savefig(temporary, format=Path(args.out).suffix.removeprefix(".") or "png", dpi=110)
    print(f"Wrote {args.out}")


def detect(args: argparse.Namespace) -> None:
    _check_outputs(
        [args.out, args.events, args.report], [args.file, *(args.train or []), *(args.calibrate or [])]
    )
    detector = _detector(args)
    series = _read(args.file, args)
    _fit(detector, [_read(path, args, absent_ok=True) for path in args.train or []] or [series], args)
    _score(detector, series, args)


def fit(args: argparse.Namespace) -> None:
    _check_outputs([args.out], [*args.files, *(args.calibrate or [])])
    check_replaceable(args.out)
    detector = _detector(args)
    _fit(detector, [_read(path, args) for path in args.files], args)
    detector._warn_if_few()
    detector.save(args.out)
    print(
        f"Wrote {args.out}: window {detector.scorer_.window}, stride {detector.scorer_.stride}, "
        f"threshold {detector.threshold_:.4g}"
    )


def score(args: argparse.Namespace) -> None:
    _check_outputs([args.out, args.events, args.report], [args.model, args.file])
    detector = TadaDetector.load(args.model).set_params(progress=sys.stderr.isatty())
    _score(detector, _read(args.file, args), args)


def export(args: argparse.Namespace) -> None:
    _check_outputs([args.out], [args.model])
    detector = TadaDetector.load(args.model)
    detector.export(args.out)
    scorer, size = detector.scorer_, Path(args.out).stat().st_size / 1000
    print(
        f"Wrote {args.out} ({size:.0f} KB) for windows [B, {scorer.window}, {scorer.n_channels}]. "
        "It gives the model's scores."
    )


def _read(path: str, args: argparse.Namespace, absent_ok: bool = False) -> Series:
    series = read_series(path, absent_ok=absent_ok, **reader_options(args))
    print(series.summary, flush=True)
    return series


def _detector(args: argparse.Namespace) -> TadaDetector:
    options = {name: value for name in DETECTOR_FLAGS if (value := getattr(args, name)) is not None}
    if args.window and len(args.window) == 1:
        options["window"] = args.window[0]
    if args.graph == "coherence":
        if args.band is None or args.sample_rate is None:
            raise ValueError("--graph coherence needs --band LOW HIGH and --sample-rate HZ.")
        segment = args.segment or min(args.window or [100]) // 4
        options["graph"] = CoherenceGraph(args.band, args.sample_rate, segment)
    elif args.band or args.sample_rate or args.segment:
        raise ValueError("--band, --sample-rate and --segment apply only with --graph coherence.")
    return TadaDetector(**options, progress=sys.stderr.isatty())


def _fit(detector: TadaDetector, train: list[Series], args: argparse.Namespace) -> None:
    clean = [_read(path, args, absent_ok=True) for path in args.calibrate or []]
    with warnings.catch_warnings():
        if clean:
            warnings.simplefilter("ignore", FewWindowsWarning)
        detector.fit(train)
    if clean:
        detector.calibrate(clean)


def _score(detector: TadaDetector, series: Series, args: argparse.Namespace) -> None:
    results = Results.of(detector, as_table(series))
    written = results.write(args.out, args.events, args.report, Path(args.file).name, series)
    results.print_summary()
    print(f"Wrote {', '.join(written)}" if written else "Use --out scores.csv to keep the scores.")


def _check_outputs(outputs: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Before any work: each output can be written, and is neither an input nor another output."""
    taken = dict.fromkeys(inputs, "an input")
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
