"""`tada watch`: rows from standard input to JSON lines."""

import argparse
import io
import json
import sys

from tada_torch.detection import TadaDetector
from tada_torch.fitting.tables import positions_of
from tada_torch.io.series import LineParser, MalformedLineError

_LONGEST_LINE = 1 << 20


def watch(args: argparse.Namespace) -> None:
    detector = TadaDetector.load(args.model)
    stream, channels = detector.stream(), detector.channels_
    by_name = (lambda names: positions_of(channels, names)) if stream.named else None
    parser = LineParser(channels, by_name, args.delimiter, args.decimal, args.missing or ())
    lines = io.TextIOWrapper(sys.stdin.buffer, args.encoding, errors="replace")
    announced, number = False, 0
    while line := lines.readline(_LONGEST_LINE):
        number += 1
        try:
            if len(line) == _LONGEST_LINE:
                while line and not line.endswith("\n"):
                    line = lines.readline(_LONGEST_LINE)
                raise MalformedLineError("it is over a million characters long")
            row = parser.parse(line)
        except MalformedLineError as error:
            print(f"tada: skipped line {number}: {error}", file=sys.stderr, flush=True)
            continue
        if row is None:
            continue
        if not announced:
            print(f"tada: {parser.summary(row)}", file=sys.stderr, flush=True)
            announced = True
        for result in stream.update(row.values):
            stamp = {} if row.time is None else {"time": row.time}
            print(json.dumps(stamp | result._asdict()), flush=True)
