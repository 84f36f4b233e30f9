"""Run every method of a configuration on its suite, and print the table."""

import contextlib
import io
import sys
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from experiments._common import Experiment
from experiments.accuracy import summary
from experiments.accuracy.methods import METHODS, Protocol
from experiments.accuracy.metrics import measure
from experiments.accuracy.suites import SUITES, Labelled, Task
from tada_torch import TadaDetector

_CATALOGUE = Path(__file__).parents[2] / "configs" / "experiments" / "methods.yaml"
_RIVAL = "tdaad 1.6.0"


def main(argv: list[str] | None = None) -> pd.DataFrame:
    experiment = Experiment(__doc__, argv)
    config, catalogue = experiment.config, yaml.safe_load(_CATALOGUE.read_text())
    methods = experiment.chosen({name: catalogue[name] for name in config.pop("methods")})
    sweep = config.pop("sweep", None)
    tasks = list(SUITES[config["suite"]](experiment.data, **config.get("options", {})))
    torch.set_num_threads(1)
    TadaDetector(10).fit(np.random.default_rng(0).normal(size=(200, 5)))  # Keep compilation out of the times.

    runs = _run_all(experiment, config, methods, tasks)
    runs.to_csv(experiment.folder / "runs.csv", index=False)
    note = (
        f"{runs['run'].nunique()} runs. Window {config['window']}, stride {config['stride']}, "
        f"{config['reversal']} reversal, buffer {config['buffer']}."
    )
    if {"TADA", _RIVAL} <= set(methods):
        note += " " + summary.paired_difference(runs, "TADA", _RIVAL)
    experiment.report("table", summary.summary_rows(runs, list(methods)), note)
    summary.draw(runs, list(methods), experiment.folder)
    if sweep and _RIVAL in methods:
        swept = {name: methods[name] for name in (_RIVAL, *sweep["methods"]) if name in methods}
        by_window = {w: _run_all(experiment, config | {"window": w}, swept, tasks) for w in sweep["windows"]}
        note = f"ROC AUC by window, with the paired difference from {_RIVAL} and its standard error."
        experiment.report("windows", summary.window_rows(by_window, _RIVAL), note)
    return runs


def _run_all(
    experiment: Experiment, config: dict[str, Any], methods: dict[str, Any], tasks: list[Task]
) -> pd.DataFrame:
    """One row for each method and run."""
    protocol = Protocol(config["window"], config["stride"], config["reversal"])
    # Wheels scores each series several times, and those runs are not independent.
    repeats = len(tasks) > 1 and "wheels" in config["suite"]
    rows = []
    for task in tqdm(tasks, unit=" tasks", disable=not sys.stderr.isatty()):
        load = cache(task.load)
        for name, method in methods.items():
            work = partial(_run, method, load, protocol, config)
            for index, run in enumerate(experiment.once(name, [task.name, method, config], work)):
                key = f"{task.name}:{index}"
                series = run["series"] if repeats else key
                rows.append(run | {"method": name, "run": key, "name": run["series"], "series": series})
    return pd.DataFrame(rows)


def _run(
    method: dict[str, Any], load: Any, protocol: Protocol, config: dict[str, Any]
) -> list[dict[str, Any]]:
    """Fit once and score each test series. A run's time is CPU time on one thread: the fit plus its score."""
    train, tests = load()
    options = {name: value for name, value in method.items() if name != "kind"}
    runs = []
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        try:
            start = time.process_time()
            fitted = METHODS[method["kind"]](train, protocol, **options)
            fit_seconds = time.process_time() - start
            for test in tests:
                start = time.process_time()
                scores = fitted.row_scores(test.values)
                run = {
                    "series": test.name,
                    "seconds": fit_seconds + time.process_time() - start,
                    "error": None,
                }
                if config.get("alarms"):
                    threshold = fitted.threshold or np.quantile(fitted.row_scores(train.values), 0.99)
                    run |= _alarm_counts(test, scores > threshold)
                runs.append(run | measure(test.labels, scores, config["buffer"]))
        except (ValueError, AttributeError) as error:  # How tdaad fails on degenerate features.
            chance = {
                "range_pr_auc": 0.0,
                "vus_pr": 0.0,
                "roc_auc": 0.5,
                "average_precision": 0.0,
                "seconds": None,
                "error": str(error)[:200],
            }
            runs += [{"series": test.name, **chance} for test in tests[len(runs) :]]
    return runs


def _alarm_counts(test: Labelled, alarms: np.ndarray) -> dict[str, int]:
    counts = np.bincount(2 * test.labels + alarms, minlength=4).tolist()
    return dict(zip(("true_quiet", "false_alarms", "missed", "true_alarms"), counts, strict=True))


if __name__ == "__main__":
    main()
