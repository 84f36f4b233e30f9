"""The figure of docs/accuracy.md, from the `runs.csv` that `make real` leaves."""

import sys

import pandas as pd
from matplotlib.figure import Figure

_RIVALS = ["Isolation forest", "PCA error", "Hotelling's T²", "Nearest of 2,048 rows"]


def draw(runs: pd.DataFrame) -> Figure:
    means = runs.pivot_table("ROC AUC", "source", "method").sort_values("Automatic")
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0.5, color="#9aa5b1", linewidth=0.8)
    axes.scatter(
        means["The paper's method"], means.index, marker="x", color="#e07a1f", label="The paper's method"
    )
    axes.scatter(means[_RIVALS].max(axis=1), means.index, s=70, color="#c3c9cf", label="Best of four rivals")
    axes.scatter(means["Automatic"], means.index, s=25, color="#27496d", label="Automatic")
    axes.set(xlabel="ROC AUC (0.5 is chance)", axisbelow=True)
    axes.grid(axis="y", color="#e8ebee")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    draw(pd.read_csv(sys.argv[1])).savefig(sys.argv[2], dpi=90)
