"""Can the alarms and their explanations be trusted?"""

import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

from experiments._common import Experiment
from tada_torch import MahalanobisHead, TadaDetector, read_series
from tada_torch.datasets import pump_station, topological_wheels
from tada_torch.detection import FewWindowsWarning

Rows = Iterator[dict[str, Any]]

_VIEWS = ("topology", "level", "swing")


class Study:
    def __init__(self, experiment: Experiment) -> None:
        self.data, self.length = experiment.data, experiment.config["length"]
        self.alphas, self.seeds = experiment.config["alphas"], range(experiment.config["seeds"])
        self.heads = experiment.config["heads"]

    def false_alarms(self) -> Rows:
        """The share flagged on fresh fault-free data, as a multiple of alpha. Mean over seeds."""

        def autoregressive(seed: int, channels: int) -> np.ndarray:
            return lfilter(
                [1], [1, -0.8], np.random.default_rng(seed).normal(size=(self.length, channels)), axis=0
            )

        def wheels(seed: int) -> np.ndarray:
            return topological_wheels(seed, length=self.length, anomaly_length=0)[0]

        sources: dict[str, tuple[Callable[[int], np.ndarray], dict[str, Any]]] = {
            "Wheels, window 500": (wheels, {"window": 500}),
            "AR(1) noise, 16 channels": (lambda seed: autoregressive(seed, 16), {"window": 100}),
            "AR(1) noise, 8 channels": (lambda seed: autoregressive(seed, 8), {"window": 100}),
            "AR(1) noise, 8 channels, three views": (
                lambda seed: autoregressive(seed, 8),
                {"window": 100, "views": _VIEWS},
            ),
            "AR(1) noise, 4 channels": (lambda seed: autoregressive(seed, 4), {"window": 100}),
        }
        automatic = {"window": "auto", "views": "auto", "stride": None}
        sources |= {
            "Wheels, automatic": (wheels, automatic),
            "AR(1) noise, 8 channels, automatic": (lambda seed: autoregressive(seed, 8), automatic),
            "AR(1) noise, 1 channel, automatic": (lambda seed: autoregressive(seed, 1), automatic),
            "Pump station, automatic": (
                lambda seed: pump_station(seed, self.length, faults=False),
                automatic,
            ),
        }
        for name, (draw, options) in sources.items():
            pairs = [(draw(seed), draw(100 + seed)) for seed in self.seeds]
            yield {"data": name, **self._rates(pairs, **{"stride": 10, **options})}
        if self.data is not None:
            normal = read_series(self.data / "tep/d00_te.dat").values
            fresh = read_series(self.data / "tep/d00.dat", transpose=True).values
            for count, name in enumerate(("TEP", "TEP, two views", "TEP, three views"), 1):
                rates = self._rates([(normal, fresh)], window=60, stride=2, views=_VIEWS[:count])
                yield {"data": name, **rates}

    def contaminated_training(self) -> Rows:
        """Fit on a standard Wheels series with its anomaly, at alpha 0.01, and score another."""
        for name, detector in (("the paper's", TadaDetector(500, 10)), ("automatic", TadaDetector.auto())):
            flagged, overlaps = [], []
            for seed in self.seeds:
                (train, _), (values, labels) = (
                    topological_wheels(s, length=self.length) for s in (seed, 100 + seed)
                )
                found, top = detector.fit(train).findings(values), np.zeros(len(values), dtype=bool)
                flagged.append(found.alarms[labels == 1].mean())
                for event in found.bare_events.nsmallest(1, "rank").itertuples():
                    top[event.start_row : event.end_row + 1] = True
                overlaps.append((top & (labels == 1)).sum() / (top | (labels == 1)).sum())
            yield {
                "detector": name,
                "share of the anomaly flagged": np.mean(flagged),
                "top event against it, intersection over union": np.mean(overlaps),
                "lowest": np.min(overlaps),
            }

    def random_walks(self) -> Rows:
        """The share of rows that alarm on 8 random walks, fitted on their first fifth. Mean over seeds."""
        detectors = {
            "topology, level and swing": lambda adapt: TadaDetector(views=_VIEWS, adapt=adapt),
            "automatic": lambda adapt: TadaDetector.auto(adapt=adapt),
        }
        walks = [np.random.default_rng(seed).normal(size=(self.length, 8)).cumsum(0) for seed in self.seeds]
        for name, make in detectors.items():
            shares = {
                title: np.mean(
                    [make(adapt).fit(x[: len(x) // 5]).predict(x[len(x) // 5 :]).mean() for x in walks]
                )
                for title, adapt in (("fixed", False), ("adapting", True))
            }
            yield {"detector": name, **shares}

    def attribution(self) -> Rows:
        """One of 32 correlated channels becomes independent noise of the same variance for 300 rows."""
        mixings: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
            "one source, all channels follow it": lambda random: random.uniform(0.5, 1.5, size=(1, 32)),
            "four sources": lambda random: random.normal(size=(4, 32)) + 1,
            "one source, some channels barely do": lambda random: random.normal(size=(1, 32)) + 1,
        }
        for name, extremes in product(mixings, (True, False)):
            places = []
            for seed in range(3 * len(self.seeds)):
                random = np.random.default_rng(seed)
                mixing = mixings[name](random)
                train, values = random.normal(size=(2, 4000, len(mixing))) @ mixing + 0.5 * random.normal(
                    size=(2, 4000, 32)
                )
                channel, start = random.integers(32), random.integers(500, 3000)
                values[start : start + 300, channel] = random.normal(scale=train[:, channel].std(), size=300)
                detector = TadaDetector(extremes=extremes).fit(train)
                explained = (detector.explain(values, event) for event in (None, (start, start + 299)))
                places.append([why.channels.index.get_loc(str(channel)) < 3 for why in explained])
            found, given = (f"{count} of {len(places)}" for count in np.sum(places, axis=0))
            yield {
                "data": name,
                "extremes": extremes,
                "in the top 3 of the top event": found,
                "given the rows": given,
            }

    def head(self) -> Rows:
        """Per cent of fresh Gaussian rows on which a `MahalanobisHead` with alpha 0.01 alarms, over seeds."""
        for width, count, shrinkage in self.heads:
            rates: dict[str, list[float]] = {"fit": [], "lazy, five epochs": [], "training quantile": []}
            for seed in range(4 * len(self.seeds)):
                random = np.random.default_rng(seed)
                mixing = np.r_[random.normal(size=(8, width)), np.eye(width)]
                train, fresh = (
                    torch.tensor(random.normal(size=(n, width + 8)) @ mixing) for n in (count, 5000)
                )
                with warnings.catch_warnings(action="ignore"):
                    fitted = MahalanobisHead(width, alpha=0.01, shrinkage=shrinkage).fit(train)
                    lazy = MahalanobisHead(width, lazy=True, alpha=0.01, shrinkage=shrinkage)
                    for _ in range(5):
                        list(map(lazy, train[random.permutation(count)].split(100)))
                    alarms = (
                        fitted.alarm(fresh),
                        lazy.alarm(fresh),
                        fitted(fresh) > fitted(train).quantile(0.99),
                    )
                for found, flags in zip(rates.values(), alarms, strict=True):
                    found.append(100 * float(flags.double().mean()))
            cells = {name: f"{np.mean(r):.1f} ({min(r):.1f} to {max(r):.1f})" for name, r in rates.items()}
            within = np.mean([1 / 3 <= rate <= 3 for rate in rates["fit"]])
            name = f"{width} from {count:,}" + ", shrinkage" * bool(shrinkage)
            yield {"features and rows": name, **cells, "fits within a factor of 3": f"{within:.0%}"}

    def _rates(self, pairs: list[tuple[np.ndarray, np.ndarray]], **options: Any) -> dict[str, float]:
        rates = {}
        for alpha in self.alphas:
            shares = []
            for train, fresh in pairs:
                detector = TadaDetector(alpha=alpha, **options).fit(train)
                windows = detector.window_scores(fresh) > detector.window_threshold_
                shares.append((windows.mean(), detector.predict(fresh).mean()))
            rates[f"windows, {alpha}"], rates[f"rows, {alpha}"] = np.mean(shares, axis=0) / alpha
        return rates


def main(argv: list[str] | None = None) -> dict[str, list[dict[str, Any]]]:
    experiment = Experiment(__doc__, argv)
    study = Study(experiment)
    with warnings.catch_warnings(action="ignore", category=FewWindowsWarning):
        names = ("false_alarms", "contaminated_training", "random_walks", "attribution", "head")
        return experiment.run_parts({name: getattr(study, name) for name in names})


if __name__ == "__main__":
    main()
