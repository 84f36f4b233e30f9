"""Configuration, resumable results and tables, for every experiment."""

import argparse
import hashlib
import json
import multiprocessing
import re
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from tada_torch.io.atomic import atomic_path


class Experiment:
    """One configuration file, with a folder for its results."""

    def __init__(self, description: str | None, argv: list[str] | None = None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("config", type=Path, help="a YAML file from configs/experiments")
        parser.add_argument("--data", type=Path, help="the folder of the public data, or of your own runs")
        parser.add_argument("--out", type=Path, default=Path("results"), help="default: %(default)s")
        parser.add_argument("--small", action="store_true", help="apply the file's `small` section")
        parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these methods or parts")
        args = parser.parse_args(argv)
        self.config: dict[str, Any] = yaml.safe_load(args.config.read_text())
        small = self.config.pop("small", {})
        if args.small:
            self.config = _overlay(self.config, small)
        self.data: Path | None = args.data
        self.only: list[str] | None = args.only
        self.folder: Path = args.out / (args.config.stem + "-small" * args.small)
        (self.folder / "runs").mkdir(parents=True, exist_ok=True)

    def chosen(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """The entries that `--only` allows."""
        if unknown := set(self.only or ()) - set(named):
            raise SystemExit(f"Unknown {sorted(unknown)}. Choose from {list(named)}.")
        return {name: value for name, value in named.items() if self.only is None or name in self.only}

    def once(self, name: str, settings: Any, compute: Callable[[], Any]) -> Any:
        """The stored result for these settings, or else `compute()`, stored before it is returned."""
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()[:16]
        path = self.folder / "runs" / f"{re.sub(r'[^A-Za-z0-9]+', '-', name)}.{digest}.json"
        if not path.exists():
            text = json.dumps(compute(), default=float)
            with atomic_path(path) as temporary:
                temporary.write_text(text)
        return json.loads(path.read_text())

    def run_parts(self, parts: Mapping[str, Callable[[], Iterable[Any]]]) -> dict[str, list[Any]]:
        """Report each part's rows under its docstring, computing only those that are not stored."""
        tables = {}
        for name, part in self.chosen(parts).items():
            tables[name] = self.once(name, [self.config, self.data], lambda part=part: list(part()))
            self.report(name, tables[name], part.__doc__ or "")
        return tables

    def report(self, name: str, rows: Iterable[Mapping[str, Any]], note: str = "") -> None:
        """Print a Markdown table, and keep it as `name.md`."""
        text = f"{note}\n\n{markdown(pd.DataFrame(list(rows)))}\n".lstrip()
        print(text, flush=True)
        with atomic_path(self.folder / f"{name}.md") as temporary:
            temporary.write_text(text, "utf-8")


def markdown(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    lines = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def best_seconds(work: Callable[[], Any], repeats: int) -> float:
    """The shortest wall time. Work that takes over ten seconds is not repeated."""
    times: list[float] = []
    while len(times) < repeats and min(times, default=0) < 10:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def watched(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    """The result of `work`, and the time and memory that it took. Linux only."""
    samples, finished = [_private_megabytes()], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            samples.append(_private_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    start, cpu_start = time.perf_counter(), time.process_time()
    result = work()
    finished.set()
    times = {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - cpu_start}
    return result, times | {"MB before": samples[0], "MB at peak": max(samples)}


def _private_megabytes() -> float:
    """Anonymous memory. Pages of a mapped file are not counted, since the system may drop them."""
    return int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _overlay(base[key], value) if nested else value
    return merged
