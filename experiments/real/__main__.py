"""Faults in real recordings. Figures are over rows, averaged over a source's runs and then over sources."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import average_precision_score, roc_auc_score
from threadpoolctl import threadpool_limits

from experiments._common import Experiment
from experiments.real.announcing import event_measures
from experiments.real.methods import METHODS, Scored
from experiments.real.runs import Run, find_runs
from tada_torch import TadaDetector
from tada_torch.recipes.rows import runs as spans_of

# A run is scanned as one file if at most this share of its rows is faulty.
_MOST_FAULTY = 0.25
_HEADLINE = ["ROC AUC", "average precision", "announced", "needless", "false alarms"]


def main(argv: list[str] | None = None) -> pd.DataFrame:
    experiment = Experiment(__doc__, argv)
    config = experiment.config
    if experiment.data is None:
        raise SystemExit("Give the folder of the runs: make real DATA=folder")
    runs = [run for run in find_runs(experiment.data, config["skip"]) if 0 < run.labels.mean() < 1]
    if not runs:
        raise SystemExit(f"{experiment.data} holds no .npz file with train, test and labels of both kinds.")
    torch.set_num_threads(1)
    noise = np.random.default_rng(0).normal(size=(2000, 3))
    TadaDetector.auto().fit(noise).predict(2 * noise)  # Keep compilation out of the times.
    rows = []
    for name, method in experiment.chosen(config["methods"]).items():
        alphas = config["alphas"] if name in config["curves"] else config["alphas"][:1]
        for run in runs:
            if method["kind"] == "one file":
                run = run._replace(labels=np.append(np.zeros(len(run.train), dtype=bool), run.labels))
                if run.labels.mean() > _MOST_FAULTY:
                    continue
            work = partial(_measure, run, method, alphas)
            found = experiment.once(name, [run.source, run.name, method, alphas], work)
            rows.append({"method": name, "source": run.source, "run": run.name, **found})
    table = pd.DataFrame(rows)
    table.to_csv(experiment.folder / "runs.csv", index=False)
    _report(experiment, table)
    return table


def _measure(run: Run, method: dict[str, Any], alphas: list[float]) -> dict[str, float]:
    options = {name: value for name, value in method.items() if name != "kind"}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        try:
            scored = METHODS[method["kind"]](run.train, run.test, alphas[0], **options)
        except ValueError:  # A method that refuses a run is at chance there.
            scored = Scored(np.zeros(len(run.labels)), np.zeros(len(run.labels), dtype=bool))
        found = {"seconds": time.process_time() - start, "culprits": _culprits_named(run, scored)}
        found["ROC AUC"] = roc_auc_score(run.labels, scored.scores)
        found["average precision"] = average_precision_score(run.labels, scored.scores)
        found |= event_measures(scored.events, scored.alarms, run.labels)
        faults = [scored.alarms[start:stop] for start, stop in spans_of(run.labels)]
        delays = [alarms.argmax() for alarms in faults if alarms.any()]
        found["delay"] = np.median(delays) if delays else np.nan
        for alpha in alphas if len(alphas) > 1 and scored.at_alpha else ():
            other = scored.at_alpha(alpha)
            for name, value in event_measures(other.events, other.alarms, run.labels).items():
                found[f"{name} at {alpha}"] = value
    return found


def _culprits_named(run: Run, scored: Scored) -> float:
    """The share of an event's true culprits among as many top channels."""
    if scored.blame is None or not run.culprits:
        return np.nan
    shares = []
    for event in run.culprits:
        if event["channels"] and event["start"] < len(run.test):
            ranked = scored.blame(event["start"], min(event["end"], len(run.test)) - 1)
            shares.append(np.isin(event["channels"], ranked[: len(event["channels"])]).mean())
    return float(np.mean(shares))


def _means(table: pd.DataFrame) -> pd.DataFrame:
    by_source = table.drop(columns="run").groupby(["method", "source"], sort=False).mean()
    return by_source.groupby("method", sort=False).mean()


def _report(experiment: Experiment, table: pd.DataFrame) -> None:
    by_source = table.drop(columns="run").groupby(["method", "source"], sort=False).mean()
    older = table[~table["source"].isin(experiment.config["newer"])]
    means = _means(older)
    means["delay"] = older.groupby("method")["delay"].median()
    shown = means[[*_HEADLINE, "false alarms, short events", "delay", "seconds"]]
    note = (
        f"{older['source'].nunique()} sources. Needless events are counted in 10,000 rows. The delay is the "
        "median, in rows. Seconds are CPU time."
    )
    experiment.report("means", shown.reset_index().to_dict("records"), note)
    for group in ("newer", "left_out"):
        some = _means(table[table["source"].isin(experiment.config[group])])[_HEADLINE]
        experiment.report(group, some.reset_index().to_dict("records"), ", ".join(experiment.config[group]))
    clear = means.filter(like="clear").filter(regex=r"[a-z]$").dropna()
    experiment.report("clear", clear.reset_index().to_dict("records"), "Events of strength 2 or more.")
    for column in (*_HEADLINE, "culprits", "seconds"):
        wide = by_source[column].unstack(sort=False).dropna(how="all").dropna(axis=1, how="all")
        experiment.report(
            column.replace(" ", "-"), wide.reset_index().to_dict("records"), f"By source: {column}."
        )
    curve = [
        {"method": method, "alpha": alpha, **{name: row[f"{name} at {alpha}"] for name in _HEADLINE[2:]}}
        for method, row in means.iterrows()
        for alpha in sorted(experiment.config["alphas"])
        if method in experiment.config["curves"]
    ]
    experiment.report("curve", curve, "What an operator gets as alpha moves.")


if __name__ == "__main__":
    main()
