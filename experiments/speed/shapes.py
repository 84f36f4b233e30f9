"""Clouds, graphs and images, each on one thread and in float64."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import gudhi
import numpy as np
import torch
from gudhi.sklearn.cubical_persistence import CubicalPersistence
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

from experiments.graph_sets import GraphSet
from experiments.speed.benchmark import Benchmark, Rows, threads
from tada_torch import cloud_diagrams, graph_diagrams, image_diagrams

_TRAINING_BATCH = 128


class Shapes(Benchmark):
    def clouds(self) -> Rows:
        """Milliseconds for each cloud, from its coordinates to H0 and H1."""
        from gph import ripser_parallel

        for kind in self.config["clouds"]["kinds"]:
            for size, count in self.config["clouds"]["sizes"]:
                clouds = _clouds(kind, size, count)
                ours, theirs = self._milliseconds(
                    partial(cloud_diagrams, torch.from_numpy(clouds)),
                    lambda clouds=clouds: [ripser_parallel(cloud, maxdim=1) for cloud in clouds],
                )
                times = {"ours": ours / count, "giotto-ph": theirs / count}
                yield {"input": f"{kind}, {size:,}", **times, "ratio": theirs / ours}

    def graphs(self) -> Rows:
        """Milliseconds for a whole set with random values: in batches of 128 graphs, and in one call."""
        for name in self.config["graphs"]:
            if self.data is None or not (path := self.data / "graphs" / f"{name}.npz").exists():
                print(f"Skipping {name}: it needs --data.", file=sys.stderr)
                continue
            whole = GraphSet.read(path)
            values = torch.from_numpy(np.random.default_rng(0).random(len(whole.batch)))
            numbers = torch.arange(len(whole.labels))
            batches, singles = (
                [(values[nodes], *part[:2]) for part, nodes in map(whole.some, numbers.split(size))]
                for size in (_TRAINING_BATCH, 1)
            )
            singles = [(v.numpy(), ends[:, ends[0] < ends[1]].numpy()) for v, ends, _ in singles]
            batched, at_once, theirs = self._milliseconds(
                lambda batches=batches: [len(graph_diagrams(*batch)) for batch in batches],
                partial(graph_diagrams, values, *whole[:2]),
                lambda singles=singles: [_extended(*graph) for graph in singles],
            )
            row = {"input": name, "GUDHI": theirs, "ours, in batches": batched, "ratio": theirs / batched}
            yield row | {"ours, in one call": at_once, "its ratio": theirs / at_once}

    def large_graphs(self) -> Rows:
        """Milliseconds for one graph. Values rise along its nodes, so that loops are long and nested."""
        for size in self.config["large_graphs"]:
            nodes, side = np.arange(size), round(size**0.5)
            further = {
                "nested chords": np.stack([nodes, nodes[::-1]])[:, : size // 2 - 1],
                "grid": np.stack([nodes[:-side], nodes[side:]]),
                "random chords": np.random.default_rng(0).integers(size, size=(2, 2 * size)),
            }
            for kind, chords in further.items():
                edges = np.hstack([np.stack([nodes[:-1], nodes[1:]]), chords[:, chords[0] != chords[1]]])
                (ours,) = self._milliseconds(partial(graph_diagrams, nodes.astype(float), edges))
                yield {"input": f"{kind}, {size:,}", "edges": f"{edges.shape[1]:,}", "ours": ours}

    def images(self) -> Rows:
        """Milliseconds for each image. GUDHI's cofaces are the pixels that a gradient needs."""
        for side, count in self.config["images"]:
            for kind, blur in (("noise", 0), ("smooth", 2)):
                images = gaussian_filter(
                    np.random.default_rng(0).random((count, side, side)), (0, blur, blur)
                )
                ours, cofaces, values = self._milliseconds(
                    partial(image_diagrams, torch.from_numpy(images).requires_grad_()),
                    lambda images=images: list(map(_cofaces, images)),
                    partial(CubicalPersistence([0, 1]).fit_transform, list(images)),
                )
                row = {
                    "input": f"{kind}, {side}",
                    "ours": ours / count,
                    "GUDHI with cofaces": cofaces / count,
                }
                yield row | {"ratio": cofaces / ours, "GUDHI, values only": values / count}

    def _milliseconds(self, ours: Callable[[], Any], *others: Callable[[], Any]) -> list[float]:
        ours()  # It may have kernels to compile.
        with threads(1), threadpool_limits(1):
            return [1e3 * self.time(work) for work in (ours, *others)]


def _clouds(kind: str, size: int, count: int) -> np.ndarray:
    """Uniform in a cube, or near a circle or a sphere."""
    random = np.random.default_rng(0)
    if kind == "cube":
        return random.random((count, size, 3))
    directions = random.normal(size=(count, size, {"circle": 2, "sphere": 3}[kind]))
    return directions / np.linalg.norm(directions, axis=2, keepdims=True) + random.normal(
        0, 0.1, directions.shape
    )


def _extended(values: np.ndarray, edges: np.ndarray) -> Any:
    tree = gudhi.SimplexTree()
    tree.insert_batch(np.arange(len(values))[None], values)
    tree.insert_batch(edges, values[edges].max(0))
    tree.extend_filtration()
    return tree.extended_persistence()


def _cofaces(image: np.ndarray) -> Any:
    cubes = gudhi.CubicalComplex(top_dimensional_cells=image)
    cubes.compute_persistence()
    return cubes.cofaces_of_persistence_pairs()
