"""Time and peak memory of `read_series` against pandas, on clean wide and long CSV files.

    python experiments/reading_speed.py [--megabytes 20 200] [--long-rows 10000000] [--repeats 7]

Each read runs in a fresh process, after the imports, on a file that is already in the page cache.
Prints a Markdown table of medians. Peak memory is resident size, so this needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from tada_torch.io.series import read_series

BLOCK_ROWS = 5000


def read_and_pivot(path: Path) -> pd.DataFrame:
    return pd.read_csv(path).pivot(index="timestamp", columns="tag", values="value")


READERS = {"pandas.read_csv": pd.read_csv, "read_csv + pivot": read_and_pivot, "read_series": read_series}


def write_wide(path: Path, megabytes: float, n_channels: int) -> int:
    """Write timestamps, channels and labels until the file has this size, and return the number of rows."""
    random = np.random.default_rng(0)
    names = [f"sensor_{channel}" for channel in range(n_channels)]
    n_rows = 0
    with path.open("w") as file:
        while file.tell() < megabytes * 1e6:
            block = pd.DataFrame(random.normal(50, 20, (BLOCK_ROWS, n_channels)).round(5), columns=names)
            block.insert(0, "timestamp", pd.to_datetime(1_700_000_000 + n_rows + block.index, unit="s"))
            block.assign(label=0).to_csv(file, index=False, header=not n_rows)
            n_rows += BLOCK_ROWS
    return n_rows


def write_long(path: Path, n_rows: int, n_channels: int) -> int:
    """Write a time, a tag, a value and a quality code for each reading, sorted by time."""
    steps, tags = np.divmod(np.arange(n_rows), n_channels)
    table = {
        "timestamp": (1_700_000_000 + steps).astype("datetime64[s]"),
        "tag": pa.array([f"sensor_{channel}" for channel in range(n_channels)]).take(tags),
        "value": np.random.default_rng(0).normal(50, 20, n_rows).round(5),
        "quality": np.full(n_rows, 192),
    }
    pyarrow.csv.write_csv(pa.table(table), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    return n_rows


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(reader: str, path: Path) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of processor time over all threads, and the rise in peak megabytes."""
    memory, processor, clock = peak_megabytes(), time.process_time(), time.perf_counter()
    READERS[reader](path)
    return time.perf_counter() - clock, time.process_time() - processor, peak_megabytes() - memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--megabytes", type=float, nargs="*", default=[20, 200])
    parser.add_argument("--long-rows", type=int, nargs="*", default=[10_000_000])
    parser.add_argument("--channels", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()

    print("| file (MB) | rows | reader | time (s) | against pandas | processor time (s) | peak memory (MB) |")
    print("|--:|--:|---|--:|--:|--:|--:|")
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "series.csv")
        cases = [(write_wide, size, "pandas.read_csv") for size in args.megabytes]
        cases += [(write_long, size, "read_csv + pivot") for size in args.long_rows]
        for write, size, rival in cases:
            # Written elsewhere, since a child inherits the peak memory of its parent.
            n_rows = pool.submit(write, path, size, args.channels).result()
            runs: dict[str, list[tuple[float, float, float]]] = {rival: [], "read_series": []}
            for reader in [*runs] * args.repeats:
                runs[reader].append(pool.submit(measure, reader, path).result())
            medians = {reader: [*map(statistics.median, zip(*runs[reader], strict=True))] for reader in runs}
            for reader, (seconds, processor, memory) in medians.items():
                print(
                    f"| {path.stat().st_size / 1e6:.0f} | {n_rows:,} | `{reader}` | {seconds:.2f} "
                    f"| {seconds / medians[rival][0]:.2f} | {processor:.2f} | {memory:.0f} |"
                )


if __name__ == "__main__":
    main()
