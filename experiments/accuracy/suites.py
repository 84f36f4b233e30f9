"""Suites of labelled series. Each yields tasks: fit on one series, then score some others."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.accuracy import groups, gutentag
from tada_torch import read_series
from tada_torch.datasets import topological_wheels


class Labelled(NamedTuple):
    name: str
    values: np.ndarray
    labels: np.ndarray


class Task(NamedTuple):
    name: str
    load: Callable[[], tuple[Labelled, list[Labelled]]]  # called only if a result is missing


def wheels(data: Path | None, seeds: list[int], modulus: float, length: int = 10_000) -> Iterator[Task]:
    """Fit on each series in turn, anomaly included, and score all the others."""
    series = [
        Labelled(str(seed), *topological_wheels(seed, length=length, modulus=modulus)) for seed in seeds
    ]
    return _rotations(series)


def authors_wheels(data: Path | None) -> Iterator[Task]:
    """The same protocol on `topological_wheels/*.csv.gz` of GUDHI/gudhi-data: index first, label last."""
    tables = {
        path.name: pd.read_csv(path, index_col=0) for path in _files(data, "topological_wheels/*.csv.gz")
    }
    return _rotations(
        [
            Labelled(name, t.iloc[:, :-1].to_numpy(float), t.iloc[:, -1].to_numpy(int))
            for name, t in tables.items()
        ]
    )


def gutentag_series(data: Path | None, first_seed: int, count: int, length: int = 10_000) -> Iterator[Task]:
    """Fit on each series and score that same series, as TimeEval does for unsupervised methods."""

    def load(seed: int) -> tuple[Labelled, list[Labelled]]:
        series = Labelled(*gutentag.generate(seed, length))
        return series, [series]

    return (Task(str(seed), partial(load, seed)) for seed in range(first_seed, first_seed + count))


def group_series(data: Path | None, first_seed: int, count: int) -> Iterator[Task]:
    """Fit on a normal series and score one from the same process, with a change."""

    def load(seed: int) -> tuple[Labelled, list[Labelled]]:
        name, train, test, labels = groups.generate(seed)
        return Labelled(name, train, np.zeros(len(train), dtype=int)), [Labelled(name, test, labels)]

    return (Task(str(seed), partial(load, seed)) for seed in range(first_seed, first_seed + count))


def skab(data: Path | None, most: int | None = None) -> Iterator[Task]:
    """Fit on the first 400 rows of each labelled run and score the rest."""

    def load(path: Path) -> tuple[Labelled, list[Labelled]]:
        series = read_series(path)
        assert series.labels is not None
        train, test = (
            Labelled(path.stem, series.values[rows], series.labels[rows]) for rows in np.s_[:400, 400:]
        )
        return train, [test]

    paths = [path for path in _files(data, "skab/*/*.csv") if path.parent.name != "anomaly-free"]
    return (Task(f"{path.parent.name}/{path.stem}", partial(load, path)) for path in paths[:most])


def tep(data: Path | None, most: int | None = None) -> Iterator[Task]:
    """Fit on the fault-free test file and score the others, which are faulty from row 160."""

    def read(path: Path, faulty: bool) -> Labelled:
        values = read_series(path).values
        return Labelled(path.stem, values, (np.arange(len(values)) >= 160).astype(int) * faulty)

    normal, *faults = _files(data, "tep/d??_te.dat")
    yield Task("tep", lambda: (read(normal, False), [read(path, True) for path in faults[:most]]))


def exathlon(data: Path | None, extended: bool = True) -> Iterator[Task]:
    """Fit on each disturbed trace and score it. An anomaly lasts to the end of its effect."""
    truth = pd.read_csv(_files(data, "exathlon/ground_truth.csv")[0])
    ends = (
        truth["extended_effect_end"].fillna(truth["root_cause_end"]) if extended else truth["root_cause_end"]
    )

    def load(path: Path) -> tuple[Labelled, list[Labelled]]:
        table = pd.read_csv(path, index_col="t")
        own, times = truth["trace_name"] == path.stem, table.index.to_numpy()[:, None]
        inside = (times >= truth["root_cause_start"][own].to_numpy()) & (times <= ends[own].to_numpy())
        series = Labelled(path.stem, table.to_numpy(float), inside.any(1).astype(int))
        return series, [series]

    traces = [path for path in _files(data, "exathlon/**/*_*_*_*.*") if path.stem in set(truth["trace_name"])]
    if not traces:
        raise SystemExit(f"None of the traces in ground_truth.csv is under {data}/exathlon. Download some.")
    return (Task(path.stem, partial(load, path)) for path in traces)


SUITES: dict[str, Callable[..., Iterator[Task]]] = {
    "wheels": wheels,
    "authors_wheels": authors_wheels,
    "gutentag": gutentag_series,
    "groups": group_series,
    "skab": skab,
    "tep": tep,
    "exathlon": exathlon,
}


def _rotations(series: list[Labelled]) -> Iterator[Task]:
    def load(train: Labelled) -> tuple[Labelled, list[Labelled]]:
        return train, [other for other in series if other is not train]

    return (Task(train.name, partial(load, train)) for train in series)


def _files(data: Path | None, pattern: str) -> list[Path]:
    paths = sorted(data.glob(pattern)) if data else []
    if not paths:
        raise SystemExit(f"Found no {pattern}. Give the folder that holds it with --data.")
    return paths
