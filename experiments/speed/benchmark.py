"""What the benchmarks share: their inputs, the clock and the threads."""

import contextlib
import cProfile
import pstats
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments._common import Experiment, best_seconds
from tada_torch import (
    read_series,
)
from tada_torch.datasets import topological_wheels

Rows = Iterator[dict[str, Any]]


class Benchmark:
    def __init__(self, experiment: Experiment) -> None:
        self.config, self.data = experiment.config, experiment.data
        self.time: Callable[[Callable[[], Any]], float] = partial(
            best_seconds, repeats=self.config["repeats"]
        )

    def cases(self, part: str) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        for case in self.config[part]:
            if case["source"] == "wheels":
                yield case, topological_wheels(0, length=case.get("rows", 10_000))[0]
            elif case["source"] == "noise":
                yield case, np.random.default_rng(0).normal(size=(case["rows"], case["channels"]))
            elif self.data is None:
                print(f"Skipping {case['name']}: it needs --data.", file=sys.stderr)
            elif case["source"] == "smd":
                run = np.load(min(self.data.glob("runs/smd/*.npz")))
                yield (
                    case,
                    np.concatenate([np.tile(run[part], (case["times"], 1)) for part in ("train", "test")]),
                )
            else:
                yield case, exathlon_channels(self.data, case.get("channels"))


@cache
def exathlon_channels(data: Path, count: int | None) -> np.ndarray:
    """A seeded draw from the trace's metrics that ever vary, or without `count` the whole trace."""
    values = read_series(data / "exathlon" / "6_0_50000_48.zip").values
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    return (
        values if count is None else values[:, np.sort(np.random.default_rng(0).permutation(varying)[:count])]
    )


def shares_of(profile: cProfile.Profile, stages: dict[str, str], whole: str) -> dict[str, int]:
    """Each stage's per cent of the time of the function `whole`."""
    calls = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    seconds = {
        function: entry[3] for (file, _, function), entry in calls.items() if "site-packages" not in file
    }
    shares = {stage: round(100 * seconds[function] / seconds[whole]) for stage, function in stages.items()}
    return shares | {"other": 100 - sum(shares.values())}


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
