"""Draw the pictures of docs/shapes.md: a generated cloud, graph and image, each beside its diagram."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from tada_torch import Diagrams, cloud_diagrams, graph_diagrams, image_diagrams

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def cloud(axis: Any, random: np.random.Generator) -> tuple[Diagrams, list[str]]:
    angles = random.uniform(0, 2 * np.pi, 90)
    points = np.stack([np.cos(angles), np.sin(angles)], 1) + random.normal(0, 0.08, (90, 2))
    axis.scatter(*points.T, s=12, color="0.25")
    axis.set(aspect="equal", title="A cloud")
    return cloud_diagrams(points[None]), ["H0: clusters", "H1: holes"]


def graph(axis: Any, random: np.random.Generator) -> tuple[Diagrams, list[str]]:
    places, values = np.array([0, 0, -1, 1, 0, 0, -2, 2.0]), np.array([0, 2, 3, 4, 6, 8, 1, 7.0])
    edges = np.array([(0, 1), (1, 2), (1, 3), (2, 4), (3, 4), (4, 5), (2, 6), (3, 7)]).T
    axis.plot(places[edges], values[edges], "o-", color="0.25")
    axis.set(xticks=[], ylabel="value", title="A graph")
    return graph_diagrams(values, edges), ["branch down", "branch up", "component", "loop"]


def image(axis: Any, random: np.random.Generator) -> tuple[Diagrams, list[str]]:
    y, x = np.mgrid[-1:1:48j, -1:1:48j]
    distances = np.hypot(x + 0.25, y + 0.2) - 0.5, np.hypot(x - 0.7, y - 0.1), np.hypot(x - 0.3, y - 0.7)
    dark = sum(
        depth * np.exp(-((d / 0.13) ** 2)) for depth, d in zip((0.9, 0.75, 0.5), distances, strict=True)
    )
    pixels = 1 - dark + random.normal(0, 0.02, x.shape)
    axis.imshow(pixels, cmap="gray")
    axis.set(xticks=[], yticks=[], title="An image")
    return image_diagrams(pixels[None]), ["H0: dark pieces", "H1: holes in them"]


def main() -> None:
    for draw in (cloud, graph, image):
        figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
        diagrams, names = draw(left, np.random.default_rng(0))
        for bars, name, marker in zip(diagrams.to_lists()[0], names, "o^sD", strict=False):
            right.scatter(*bars.T, s=24, marker=marker, label=name)
        right.axline((0, 0), slope=1, color="0.7", linewidth=1)
        ends = ("lower value", "higher value") if draw is graph else ("birth", "death")
        span = float(diagrams.points.max()) * np.array([-0.06, 1.08])
        right.set(xlim=span, ylim=span, xlabel=ends[0], ylabel=ends[1], aspect="equal", title="Its diagram")
        right.legend(loc="lower right", fontsize=8)
        figure.savefig(FOLDER / f"{draw.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
