"""Whole detectors, their streams, and starting up."""

import contextlib
import cProfile
import io
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
from gudhi.sklearn.rips_persistence import RipsPersistence
from sklearn.ensemble import IsolationForest
from threadpoolctl import threadpool_limits

from experiments._common import best_seconds
from experiments.speed.benchmark import Benchmark, Rows, shares_of, threads
from tada_torch import (
    TadaDetector,
)
from tada_torch.topology import sliding_windows

# The function whose time stands for each stage of fit plus score.
_STAGES = {
    "graphs": "sliding_correlation_graphs",
    "persistence": "find_pairs",
    "Lloyd": "fit_batch",
    "ATOL": "embed",
    "MCD, with held-out folds": "fit_gaussian",
    "baseline for explanations": "baseline",
}


class Detectors(Benchmark):
    def detector(self) -> Rows:
        """Seconds to fit and then score, warm, each package with its default threads."""
        from tdaad.anomaly_detectors import TopologicalAnomalyDetector

        for case, values in self.cases("detector"):
            ours = self.time(partial(fit_and_score, values, case["window"]))
            peer = TopologicalAnomalyDetector(window_size=case["window"], step=10)
            with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
                theirs = best_seconds(
                    lambda peer=peer, values=values: peer.fit(values).score_samples(values), 1
                )
            yield {"input": case["name"], "ours": ours, "tdaad 1.6.0": theirs, "ratio": theirs / ours}

    def views(self) -> Rows:
        """Seconds on one thread to fit on one series and score another."""
        three = {"views": ("topology", "level", "swing"), "graph": "prewhitened"}
        for case, values in self.cases("views"):
            train, test = np.split(values, [len(values) // 2])
            jobs = {
                "default": lambda a, b: TadaDetector().fit(a).decision_function(b),
                "three prewhitened views": lambda a, b: TadaDetector(**three).fit(a).decision_function(b),
                "automatic": lambda a, b: TadaDetector.auto().fit(a).decision_function(b),
                "adapting": lambda a, b: TadaDetector.auto(adapt=True).fit(a).decision_function(b),
                "IsolationForest": lambda a, b: IsolationForest(random_state=0).fit(a).score_samples(b),
            }
            jobs["automatic"](train, test)  # It may have kernels to compile.
            with threads(1), threadpool_limits(1):
                yield {
                    "input": case["name"],
                    **{n: self.time(partial(job, train, test)) for n, job in jobs.items()},
                }

    def width(self) -> Rows:
        """Seconds on one thread for the automatic detector to fit on noise and score as much again."""
        for case, values in self.cases("width"):
            train, test = np.split(values, 2)
            with threads(1), threadpool_limits(1):
                seconds = self.time(lambda a=train, b=test: TadaDetector.auto().fit(a).decision_function(b))
            yield {"input": case["name"], "seconds": seconds}

    def stream(self) -> Rows:
        """Milliseconds for each row of a stream at stride 1, against `np.corrcoef` plus GUDHI."""
        engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
        for case, values in self.cases("export"):
            windows = sliding_windows(values[: case["window"] + 299], case["window"], 1).numpy()
            jobs = {
                "corrcoef + GUDHI": lambda w=windows: [
                    engine.fit_transform([1 - np.corrcoef(x.T)]) for x in w
                ]
            }
            for name, detector in (
                ("default", TadaDetector(case["window"], 1)),
                ("automatic", TadaDetector.auto(stride=1)),
            ):
                stream = detector.fit(values[:4000]).stream()
                stream.update(values[:600])
                jobs[name] = lambda stream=stream, rows=values[600:900]: list(map(stream.update, rows))
            with threads(1), threadpool_limits(1):
                yield {"input": case["name"], **{n: 1e3 * self.time(job) / 300 for n, job in jobs.items()}}

    def stages(self) -> Rows:
        """Per cent of fit plus score, on one thread."""
        for case, values in self.cases("detector"):
            profile = cProfile.Profile()
            with threads(1):
                profile.runcall(fit_and_score, values, case["window"])
            yield {"input": case["name"], **shares_of(profile, _STAGES, "fit_and_score")}

    def startup(self) -> Rows:
        """Seconds, in a new process."""

        def timed(setup: str, work: str, **environment: str) -> float:
            code = f"from time import time\n{setup}\nstart = time()\n{work}\nprint(time() - start)"
            run = subprocess.run(
                [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, check=True
            )
            return float(run.stdout)

        help_command = [sys.executable, "-m", "tada_torch", "--help"]
        yield {
            "what": "tada --help",
            "seconds": self.time(partial(subprocess.run, help_command, capture_output=True)),
        }
        yield {
            "what": "importing AtolLayer after torch",
            "seconds": timed("import torch", "from tada_torch import AtolLayer"),
        }
        fit = ("import torch; from tada_torch import TadaDetector", "TadaDetector().fit(torch.randn(999, 8))")
        with tempfile.TemporaryDirectory() as folder:
            for what in ("first fit ever, which compiles", "first fit of a later process"):
                yield {"what": what, "seconds": timed(*fit, NUMBA_CACHE_DIR=folder)}


def fit_and_score(values: np.ndarray, window: int) -> None:
    TadaDetector(window, 10).fit(values).decision_function(values)
