"""The paper's table and figures, from one row for each method and run."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

SOLVED = 0.9
_MEASURES = {
    "range_pr_auc": "Range-PR-AUC",
    "vus_pr": "VUS-PR",
    "roc_auc": "ROC AUC",
    "average_precision": "average precision",
}


def summary_rows(runs: pd.DataFrame, methods: list[str]) -> list[dict[str, Any]]:
    """A run that a method failed counts as chance: 0 for the range measures and 0.5 for ROC AUC."""
    best = runs.groupby("run")["range_pr_auc"].transform("max")
    runs = runs.assign(first=(runs["range_pr_auc"] >= best - 1e-9) & (best > 0))
    rows = []
    for method in methods:
        own = runs[runs["method"] == method]
        low, median, high = own["seconds"].quantile([0.25, 0.5, 0.75])
        row = {
            "method": method,
            "above 0.9": int((own["range_pr_auc"] > SOLVED).sum()),
            "first": int(own["first"].sum()),
        }
        row |= {title: f"{own[name].mean():.3f}" for name, title in _MEASURES.items()}
        if "true_alarms" in own:
            hit, false, missed, quiet = own[["true_alarms", "false_alarms", "missed", "true_quiet"]].sum()
            row["F1"] = f"{2 * hit / max(1, 2 * hit + false + missed):.2f}"
            row |= {
                "false %": f"{100 * false / max(1, false + quiet):.1f}",
                "missed %": f"{100 * missed / max(1, hit + missed):.1f}",
            }
        row |= {"median s": f"{median:.2f}", "IQR s": f"{high - low:.2f}"}
        if runs["error"].notna().any():
            row["failed"] = int(own["error"].notna().sum())
        rows.append(row)
    return rows


def paired_difference(runs: pd.DataFrame, ours: str, theirs: str) -> str:
    parts = [
        f"{_MEASURES[name]} {_difference(runs, ours, theirs, name)}" for name in ("range_pr_auc", "roc_auc")
    ]
    return f"{ours} minus {theirs}: {', '.join(parts)}."


def window_rows(by_window: dict[int, pd.DataFrame], rival: str) -> list[dict[str, Any]]:
    """Each method's ROC AUC and its lead over `rival`, at each window and over all of them."""
    rows = []
    for window, runs in [*by_window.items(), ("all", pd.concat(by_window.values()))]:
        row = {"window": window}
        for method, mean in runs.groupby("method", sort=False)["roc_auc"].mean().items():
            lead = "" if method == rival else f" ({_difference(runs, method, rival, 'roc_auc')})"
            row[method] = f"{mean:.3f}{lead}"
        rows.append(row)
    return rows


def _difference(runs: pd.DataFrame, ours: str, theirs: str, measure: str) -> str:
    """The mean difference with its standard error. Runs on one test series are averaged first.

    Runs that `theirs` failed are left out, so that crashes do not pass for a lead in accuracy.
    """
    failed = runs.loc[(runs["method"] == theirs) & runs["error"].notna(), "run"]
    table = runs[~runs["run"].isin(failed)].pivot_table(index="series", columns="method", values=measure)
    difference = table[ours] - table[theirs]
    return f"{difference.mean():+.3f} ± {difference.sem():.3f}"


def draw(runs: pd.DataFrame, methods: list[str], folder: Path) -> None:
    """Write `boxes.png`, and `ranks.png` if there is enough for a critical difference diagram."""
    figure = Figure(figsize=(11, 1 + 0.3 * len(methods)), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("range_pr_auc", "roc_auc"), strict=True):
        values = [runs.loc[runs["method"] == method, name] for method in reversed(methods)]
        axes.boxplot(values, orientation="horizontal", flierprops={"markersize": 2})
        axes.set_yticks(range(1, len(methods) + 1), methods[::-1])
        axes.set(xlabel=_MEASURES[name], xlim=(-0.02, 1.02))
    figure.savefig(folder / "boxes.png", dpi=100)

    table = runs.pivot(index="run", columns="method", values="range_pr_auc").reset_index(drop=True)
    if len(table) >= 5 and len(methods) >= 3:
        from autorank import autorank, plot_stats

        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            ranking = autorank(table, force_mode="nonparametric")
            axes = plot_stats(ranking, allow_insignificant=True, width=11)
        axes.figure.savefig(folder / "ranks.png", dpi=100, bbox_inches="tight")
