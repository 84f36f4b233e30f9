"""The commands and their flags."""

import argparse
from typing import NoReturn

from tada_torch import __version__
from tada_torch.cli._reader_options import add_reader_options

# Flags whose value goes to TadaDetector under the same name, if it was given.
DETECTOR_FLAGS = (
    *("window", "stride", "views", "graph", "max_dim", "n_centers"),
    *("contamination", "min_std", "alpha", "reversal", "random_state"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tada", description="Detect changes in how the channels of a time series move together."
    )
    parser.add_argument("--version", action="version", version=f"tada_torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # No abbreviations: one that works today would break when a similar flag is added.
        return commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
        )

    demo = command("demo", "find the anomaly in a generated series, and draw it")
    demo.add_argument(
        "--out", default="tada-demo.png", metavar="FILE", help="the picture (default: %(default)s)"
    )
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="seed of the series (default: 0)")

    detect = command("detect", "fit and score in one go")
    detect.add_argument("file", help="the series to score")
    detect.add_argument(
        "--train", action="append", metavar="FILE", help="normal data; repeatable (default: the file itself)"
    )
    _add_result_options(detect)
    _add_detector_options(detect)
    add_reader_options(detect)

    fit = command("fit", "learn what is normal and save a model")
    fit.add_argument("files", nargs="+", metavar="file", help="mostly normal series")
    fit.add_argument("--out", default="model.tada", metavar="FILE", help="the model (default: %(default)s)")
    _add_detector_options(fit)
    add_reader_options(fit)

    score = command("score", "score a series with a saved model")
    score.add_argument("model", help="a file from `tada fit`")
    score.add_argument("file", help="the series to score")
    _add_result_options(score)
    add_reader_options(score)

    watch = command("watch", "score rows from standard input as they arrive, writing a JSON line each stride")
    watch.add_argument("model", help="a file from `tada fit`")
    watch.add_argument("--delimiter", metavar="CHAR", help="what separates fields: a character, tab or space")
    watch.add_argument("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark: . or ,")
    watch.add_argument(
        "--missing", action="append", metavar="VALUE", help="a word or number for missing values; repeatable"
    )
    watch.add_argument("--encoding", default="utf-8", metavar="NAME", help="default: %(default)s")

    export = command("export", "write a model as one file from raw window to score")
    export.add_argument("model", help="a file from `tada fit`")
    export.add_argument(
        "--out",
        default="scorer.pt",
        metavar="FILE",
        help=".pt for TorchScript or .onnx (default: %(default)s)",
    )

    command("train", "train with Lightning: tada train --config FILE.yaml")
    return parser


def _add_result_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--out", metavar="FILE", help="CSV with a score and an alarm for each input row")
    group.add_argument("--events", metavar="FILE", help="the events, as .csv or .json")
    group.add_argument("--report", metavar="FILE", help="an HTML page with pictures, which works offline")


def _add_detector_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("detector").add_argument
    add("--window", type=sizes, metavar="N", help="rows in a window, or sizes such as 50,200 (default: 100)")
    add("--stride", type=int, metavar="N", help="rows between windows (default: a tenth of the window)")
    add(
        "--views",
        type=names,
        action="extend",
        metavar="NAMES",
        help="any of topology (default), level and swing, such as topology,level",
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


def sizes(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.split(","))


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]
