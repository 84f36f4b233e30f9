"""Draw the README's picture of the pipeline: `python -m experiments.pipeline_figure FILE`."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.collections import LineCollection

from tada_torch import AtolLayer, TadaDataModule, correlation_graphs, rips_diagrams
from tada_torch.datasets import topological_wheels

_WINDOW = 500
_COLOURS = ("tab:blue", "tab:orange")
# Edges up to this length are drawn. The rings are open there, and chance has linked no distant channels.
_LONGEST_EDGE = 0.55


def draw(path: str) -> None:
    normal = TadaDataModule(topological_wheels(0, anomaly_length=0)[0], window=_WINDOW, stride=10).diagrams()
    values, labels = topological_wheels(1)
    window = torch.from_numpy(values[labels > 0][None, :_WINDOW])
    graph = correlation_graphs(window)
    figure, (rows, links, bars) = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")

    rows.plot(window[0, :100, :8] / window.std() / 4 + torch.arange(8), color="0.25", linewidth=0.7)
    rows.set(title="A faulty window, in part", xlabel="row", ylabel="channel")

    channels = np.arange(64)
    angles, radii = 2 * np.pi * (channels // 2) / 32, 1 - 0.18 * (channels % 2)
    places = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    edges = np.argwhere(np.triu(graph[0].numpy() < _LONGEST_EDGE, 1))
    links.add_collection(LineCollection(places[edges], colors="0.55", linewidths=0.6))
    links.plot(*places.T, "o", color="0.15", markersize=3)
    links.set(title="Its graph: a second link crosses the ring", aspect="equal")
    links.axis("off")

    centers = AtolLayer().fit(normal).centers
    for dim, points in enumerate(rips_diagrams(graph).to_lists()[0]):
        bars.plot(*points.T, ".", color=_COLOURS[dim], label=("groups merge", "a ring opens and closes")[dim])
    bars.plot(*centers.flatten(0, 1).T, "k+", markersize=11, label="centres, from normal windows")
    bars.plot([0, 1], [0, 1], color="0.8", linewidth=0.8)
    bars.set(title="Its diagram, and the centres", xlabel="birth, in 1 - correlation", ylabel="death")
    bars.legend(loc="lower right", fontsize=8, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(sys.argv[1])
