"""Labelled runs, by source."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Run(NamedTuple):
    source: str
    name: str
    train: np.ndarray
    test: np.ndarray
    labels: np.ndarray
    culprits: list[
        dict
    ]  # start, end (excluded) and the numbers of the channels, for each event that has them


def find_runs(folder: Path, skipped: list[str]) -> Iterator[Run]:
    """Every `.npz` under the folder, with the folder that holds it as its source. Then SKAB and TEP."""
    for path in sorted(folder.rglob("*.npz")):
        with np.load(path) as run:
            if path.parent.name not in skipped and {"train", "test", "labels"} <= set(run.files):
                culprits = json.loads(str(run["culprits"])) if "culprits" in run.files else []
                names = [str(name) for name in run["channels"]] if "channels" in run.files else []
                for event in culprits:
                    event["channels"] = [
                        names.index(c) if isinstance(c, str) else c for c in event["channels"]
                    ]
                train, test = (
                    run[name].astype(float).reshape(len(run[name]), -1) for name in ("train", "test")
                )
                yield Run(path.parent.name, path.stem, train, test, run["labels"].astype(bool), culprits)
    for path in sorted(folder.glob("skab/*/*.csv")):
        table = pd.read_csv(path, sep=";")
        if "anomaly" in table and "skab" not in skipped:
            values, labels = table.iloc[:, 1:9].to_numpy(float), table["anomaly"].to_numpy(bool)
            yield Run("skab", f"{path.parent.name}-{path.stem}", values[:400], values[400:], labels[400:], [])
    for path in sorted(folder.glob("tep/d??_te.dat"))[1:]:
        if "tep" not in skipped:
            train, test = np.loadtxt(folder / "tep/d00_te.dat"), np.loadtxt(path)
            yield Run("tep", path.stem, train, test, np.arange(len(test)) >= 160, [])
