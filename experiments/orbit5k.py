"""ORBIT5K: tell five linked twist maps apart by their orbits, with `AtolLayer` and with GUDHI's `Atol`."""

import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gudhi import AlphaComplex
from gudhi.representations import Atol
from sklearn.cluster import MiniBatchKMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from experiments._common import Experiment, isolated, watched
from tada_torch import AtolLayer, Diagrams

RATES = (2.5, 3.5, 4.0, 4.1, 4.3)
Bars = list[list[np.ndarray]]


def orbits(rates: np.ndarray, length: int, seed: int) -> np.ndarray:
    """One orbit `[length, 2]` for each rate, from a uniform start (Adams et al., JMLR 2017)."""
    x, y = np.random.default_rng(seed).random((2, len(rates)))
    points = []
    for _ in range(length):
        x = (x + rates * y * (1 - y)) % 1
        y = (y + rates * x * (1 - x)) % 1
        points.append(np.stack([x, y], axis=1))
    return np.stack(points, axis=1)


def alpha_bars(orbit: np.ndarray) -> list[np.ndarray]:
    tree = AlphaComplex(points=orbit).create_simplex_tree()
    tree.compute_persistence()
    bars = (tree.persistence_intervals_in_dimension(dim).reshape(-1, 2) for dim in (0, 1))
    return [points[np.isfinite(points[:, 1])] for points in bars]


def ours(train: Bars, test: Bars, n_centers: int, seed: int) -> list[np.ndarray]:
    padded = [Diagrams.from_lists(part) for part in (train, test)]
    layer = AtolLayer(n_centers, random_state=seed).fit(padded[0])
    return [layer(part).numpy() for part in padded]


def gudhi(train: Bars, test: Bars, n_centers: int, seed: int) -> list[np.ndarray]:
    atols = [Atol(MiniBatchKMeans(n_centers, random_state=seed)) for _ in (0, 1)]
    for dim, atol in enumerate(atols):
        atol.fit([item[dim] for item in train])
    return [
        np.hstack([atol.transform([item[dim] for item in part]) for dim, atol in enumerate(atols)])
        for part in (train, test)
    ]


_METHODS = {"AtolLayer": ours, "GUDHI's Atol with MiniBatchKMeans": gudhi}


def _classify(path: Path, method: str, n_centers: int, seed: int) -> dict[str, float]:
    bars, labels = pickle.loads(path.read_bytes())
    train, test, known, hidden = train_test_split(bars, labels, test_size=0.3, random_state=seed)
    _METHODS[method](train[:20], test[:20], n_centers, seed)  # Loads the kernels.
    (seen, unseen), cost = watched(lambda: _METHODS[method](train, test, n_centers, seed))
    return {
        "accuracy": RandomForestClassifier(random_state=seed).fit(seen, known).score(unseen, hidden)
    } | cost


def _train_step(path: Path, count: int, n_centers: int) -> dict[str, float]:
    bars, _ = pickle.loads(path.read_bytes())
    diagrams = Diagrams.from_lists([bars[index % len(bars)] for index in range(count)])
    layer = AtolLayer(n_centers, trainable=True)

    def step(batch: Diagrams) -> None:
        layer.fit(batch)(batch).sum().backward()

    step(diagrams.select(slice(20)))
    return {"MB of input": sum(part.nbytes for part in diagrams) / 2**20} | watched(lambda: step(diagrams))[1]


def _costs(runs: list[dict[str, float]]) -> dict[str, float]:
    times = {name: float(np.median([run[name] for run in runs])) for name in ("seconds", "CPU seconds")}
    return times | {"extra MB": max(run["MB at peak"] - run["MB before"] for run in runs)}


def main(argv: list[str] | None = None) -> dict[str, list[dict[str, Any]]]:
    experiment = Experiment(__doc__, argv)
    config = experiment.config
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bars.pickle")

        def stored() -> Path:
            if not path.exists():
                labels = np.arange(len(RATES) * config["orbits"]) % len(RATES)
                bars = [alpha_bars(orbit) for orbit in orbits(np.take(RATES, labels), config["length"], 0)]
                path.write_bytes(pickle.dumps((bars, labels)))
            return path

        def classification() -> Iterator[dict[str, Any]]:
            """From lists of bars to features, fitted on 70 %; a random forest's accuracy on the rest."""
            for method in _METHODS:
                splits = range(config["splits"])
                runs = [isolated(_classify, stored(), method, config["n_centers"], seed) for seed in splits]
                scores = [100 * run["accuracy"] for run in runs]
                accuracy = f"{np.mean(scores):.1f} ± {np.std(scores):.1f}"
                yield {"method": method, "accuracy, %": accuracy} | _costs(runs)

        def training() -> Iterator[dict[str, Any]]:
            """Fit, forward and backward to trainable centres, on one batch."""
            for count in config["batches"]:
                run = isolated(_train_step, stored(), count, config["n_centers"])
                yield {"diagrams": f"{count:,}", "MB of input": run["MB of input"]} | _costs([run])

        return experiment.run_parts({"classification": classification, "training": training})


if __name__ == "__main__":
    main()
