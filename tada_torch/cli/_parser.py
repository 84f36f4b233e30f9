"""The commands and their flags."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from tada_torch import __version__
from tada_torch.cli._reader_options import add_reader_options
from tada_torch.io.series import parse_duration

# Flags whose value goes to TadaDetector under the same name, if it was given.
DETECTOR_FLAGS = (
    *("window", "stride", "views", "graph", "max_dim", "n_centers"),
    *("contamination", "min_std", "alpha", "reversal", "adapt", "random_state", "inputs", "running"),
)
_COMMANDS = ("demo", "detect", "fit", "score", "update", "watch", "export", "train")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser, first = build_parser(), arguments[0] if arguments else "-"
    is_path = Path(first).exists() or any(mark in first for mark in "./\\*")
    if first not in _COMMANDS and not first.startswith("-") and is_path:
        arguments = ["detect", "--auto", *arguments]
    # A bare --adapt must not take the file that follows it for its memory.
    following = [*arguments[1:], ""]
    arguments = [
        f"{one}=yes" if one == "--adapt" and not _is_length(after) else one
        for one, after in zip(arguments, following, strict=False)
    ]
    args, left_over = parser.parse_known_args(arguments)
    if any(
        "://" in text for text in [*left_over, getattr(args, "file", None) or ""]
    ):  # It may hold a password.
        parser.error("a URL stands where none belongs. Only watch takes one, with --notify before each")
    # In older Pythons, argparse gives up on an optional file as soon as a flag follows the model.
    if args.command == "watch" and args.file is None and left_over and not left_over[0].startswith("-"):
        args.file = left_over.pop(0)
    if left_over:
        parser.error(f"unrecognized arguments: {' '.join(left_over)}")
    if args.command == "detect":
        # In `--train normal.csv new.csv` the flag has taken both names.
        greedy = next((group for group in args.train if len(group) > 1), None)
        args.files = args.files or (
            [greedy.pop()] if greedy else parser.error("detect needs a file to score")
        )
        args.train = [path for group in args.train for path in group]
    return args


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tada",
        description="Find faults in multivariate time series. Start with `tada FILE`, which is short for "
        "`tada detect --auto FILE`.",
    )
    parser.add_argument("--version", action="version", version=f"tada_torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # No abbreviations: one that works today would break when a similar flag is added.
        return commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
        )

    demo = command("demo", "find three faults in a generated pump station, and draw them")
    demo.add_argument(
        "--out", default="tada-demo.png", metavar="FILE", help="the picture (default: %(default)s)"
    )
    demo.add_argument(
        "--report", default="tada-demo.html", metavar="FILE", help="the page (default: %(default)s)"
    )
    demo.add_argument(
        "--wheels", action="store_true", help="the paper's method on the paper's 64 channels instead"
    )
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="seed of the series (default: 0)")

    detect = command("detect", "fit and score in one go")
    detect.add_argument("files", nargs="*", metavar="file", help="what to score: files, patterns or folders")
    detect.add_argument(
        "--train",
        action="append",
        nargs="+",
        default=[],
        metavar="FILE",
        help="normal data (default: each file itself)",
    )
    _add_dates(detect)
    _add_result_options(detect)
    _add_detector_options(detect)
    add_reader_options(detect)

    fit = command("fit", "learn what is normal and save a model")
    fit.add_argument("files", nargs="+", metavar="file", help="mostly normal series")
    fit.add_argument("--out", default="model.tada", metavar="FILE", help="the model (default: %(default)s)")
    _add_dates(fit)
    _add_detector_options(fit)
    add_reader_options(fit)

    score = command("score", "score a series with a saved model")
    score.add_argument("model", help="a file from `tada fit`")
    score.add_argument("files", nargs="+", metavar="file", help="what to score: files, patterns or folders")
    _add_adapt(score.add_argument)
    _add_dates(score)
    _add_result_options(score)
    add_reader_options(score)

    update = command("update", "say that some rows were normal, and write a model that knows it")
    update.add_argument("model", help="a file from `tada fit`")
    update.add_argument("files", nargs="+", metavar="file", help="the normal rows, or a file that holds them")
    update.add_argument("--out", required=True, metavar="FILE", help="the new model")
    _add_dates(update)
    add_reader_options(update)

    watch = command("watch", "score rows as they arrive, writing a JSON line for each stride or event")
    watch.add_argument("model", help="a file from `tada fit`")
    watch.add_argument(
        "file", nargs="?", help="a table or JSON lines, in a file or a named pipe (default: standard input)"
    )
    watch.add_argument(
        "--follow",
        action="store_true",
        help="wait for more as the file grows or is rotated, or for a pipe's next writer",
    )
    watch.add_argument(
        "--state", metavar="FILE", help="keep the place here, and go on from it after a restart"
    )
    watch.add_argument("--events", action="store_true", help="write a line when an event opens or closes")
    watch.add_argument("--metrics", metavar="FILE", help="keep Prometheus metrics here, as in pump.prom")
    watch.add_argument(
        "--notify",
        action="append",
        metavar="URL",
        help="send events to this Apprise URL; repeatable (default: those in the variable TADA_NOTIFY)",
    )
    _add_policy(watch.add_argument)
    watch.add_argument("--ignore", action="append", metavar="CHANNEL", help="mute a channel; repeatable")
    _add_dates(watch)
    _add_adapt(watch.add_argument)
    watch.add_argument("--delimiter", metavar="CHAR", help="what separates fields: a character, tab or space")
    watch.add_argument("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark: . or ,")
    watch.add_argument(
        "--missing", action="append", metavar="VALUE", help="a word or number for missing values; repeatable"
    )
    watch.add_argument("--encoding", metavar="NAME", help="default: UTF-8, -16 or -32, as the text shows")

    export = command("export", "write a model as one file that a device can run without this library")
    export.add_argument("model", help="a file from `tada fit`")
    _add_adapt(export.add_argument)
    export.add_argument(
        "--out",
        metavar="FILE",
        help=".pt for TorchScript or .onnx (default: scorer.pt, or monitor.pt with --stream)",
    )
    export.add_argument(
        "--stream", action="store_true", help="write a monitor that takes one row at a time and keeps events"
    )

    for one in (score, update, watch, export):
        one.add_argument("--machine", metavar="NAME", help="of a model that was fitted with --by")

    command("train", "train with Lightning: tada train --config FILE.yaml")
    return parser


def _add_result_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--out", metavar="FILE", help="CSV with a score and an alarm for each input row")
    group.add_argument("--events", metavar="FILE", help="the events, as .csv or .json")
    group.add_argument("--report", metavar="FILE", help="an interactive page, which works offline")
    _add_policy(group.add_argument)


def _add_policy(add: Callable[..., Any]) -> None:
    add(
        "--min-strength", type=float, metavar="S", help="announce only events this strong; 2 or more is clear"
    )
    add(
        "--min-duration",
        type=length,
        metavar="N",
        help="announce only events this long: rows, or as in 10min",
    )


def _add_dates(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="start", metavar="TIME", help='take rows from then on, as in "2025-03-01 08:00"')
    add("--to", dest="end", metavar="TIME", help="take rows up to then; a date includes its whole day")


def _add_detector_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("detector").add_argument
    add("--auto", action="store_true", help="choose views and windows from the data; best for real faults")
    add("--window", type=sizes, metavar="N", help="rows or time, as in 100, 10min or 50,200 (default: 100)")
    add("--stride", type=length, metavar="N", help="rows or time between windows (default: a tenth of one)")
    _add_adapt(add)
    add(
        "--views",
        type=names,
        action="extend",
        metavar="NAMES",
        help="any of topology (default), forecast, pairs, level, swing and signals, such as topology,level",
    )
    add(
        "--inputs",
        action="append",
        metavar="NAMES",
        help="weather, load and set points, which explain the other channels, as in wind,outside; repeatable",
    )
    add(
        "--running",
        metavar="WHEN",
        help='a channel that is 0 while the machine is off, or such as "speed > 100"',
    )
    add("--alpha", type=float, metavar="RATE", help="false alarm rate (default: 0.01)")
    add(
        "--calibrate",
        action="append",
        metavar="FILE",
        help="set the threshold on this clean data; repeatable",
    )
    add(
        "--graph",
        choices=("correlation", "absolute", "spearman", "prewhitened", "coherence"),
        metavar="KIND",
        help="%(choices)s",
    )
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for coherence, in Hz")
    add("--sample-rate", type=float, metavar="HZ", help="for coherence")
    add(
        "--segment",
        type=int,
        metavar="N",
        help="for coherence: rows for each spectrum (default: a quarter window)",
    )
    add("--max-dim", type=int, metavar="N", help="highest homology dimension (default: 1)")
    add("--centers", type=int, dest="n_centers", metavar="N", help="for each dimension (default: 5)")
    add("--contamination", type=float, metavar="SHARE", help="of the training data (default: 0.1)")
    add(
        "--min-std",
        type=float,
        metavar="POINTS",
        help="least standard deviation of a feature (default: 0.03)",
    )
    add("--reversal", choices=("mean", "sum"), help="from windows to rows (default: mean)")
    add("--seed", type=int, dest="random_state", metavar="N", help="default: 0")


def _add_adapt(add: Callable[..., Any]) -> None:
    add(
        "--adapt",
        nargs="?",
        const=True,
        type=memory,
        metavar="MEMORY",
        help="follow drift; rows or time to remember",
    )


def length(text: str) -> int | str:
    """A number of rows, a duration, or "auto"."""
    if text.strip().lstrip("+-").isdigit():
        return int(text)
    if text != "auto":
        parse_duration(text)
    return text


def _is_length(text: str) -> bool:
    try:
        return text == "no" or bool(length(text))
    except ValueError:
        return False


def memory(text: str) -> bool | int | str:
    return text == "yes" if text in ("yes", "no") else length(text)


def sizes(text: str) -> tuple[int | str, ...]:
    return tuple(map(length, text.split(",")))


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]
