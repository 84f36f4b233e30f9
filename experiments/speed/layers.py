"""Persistence, the layers and the head."""

import copy
import cProfile
from functools import partial

import numpy as np
import torch
from gudhi.sklearn.cubical_persistence import CubicalPersistence
from gudhi.sklearn.rips_persistence import RipsPersistence
from sklearn.covariance import MinCovDet
from threadpoolctl import threadpool_limits

from experiments.speed.benchmark import Benchmark, Rows, shares_of, threads
from tada_torch import (
    Diagrams,
    MahalanobisHead,
    TopologicalFeatures,
    correlation_graphs,
    rips_diagrams,
    signal_diagrams,
)
from tada_torch.topology import sliding_windows

_HEAD_STAGES = {"scales": "_robust_scale", "concentration steps": "concentrate", "eigenvalues": "state"}


class Layers(Benchmark):
    def persistence(self) -> Rows:
        """Milliseconds for each window on one thread. Peers get graphs without the constant channels."""
        from gph import ripser_parallel
        from ripser import ripser

        for case, values in self.cases("persistence"):
            stride = max(1, (len(values) - case["window"]) // case["windows"])
            graphs = correlation_graphs(sliding_windows(values, case["window"], stride)[: case["windows"]])
            dense = [g[np.ix_(kept, kept)] for g in graphs.numpy() for kept in [np.isfinite(g).sum(0) > 1]]
            engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
            peers = {
                "GUDHI": partial(engine.fit_transform, dense),
                "ripser.py": lambda dense=dense: [ripser(g, distance_matrix=True) for g in dense],
                "giotto-ph": lambda dense=dense: [ripser_parallel(g, metric="precomputed") for g in dense],
            }
            with threads(1):
                ours = self.time(partial(rips_diagrams, graphs))
                theirs = {name: self.time(work) for name, work in peers.items()}
            row = {"input": case["name"], "varying channels": round(np.mean([len(g) for g in dense]))}
            row |= {name: 1e3 * seconds / len(graphs) for name, seconds in {"ours": ours, **theirs}.items()}
            yield row | {"times the fastest": min(theirs.values()) / ours}

    def training_step(self) -> Rows:
        """Milliseconds on one thread, forward and backward to 64 raw windows. Then our stages, in %."""
        from torch_topological.nn import VietorisRipsComplex
        from torch_topological.nn.data import make_tensor
        from torch_topological.nn.layers import StructureElementLayer

        rips, elements = VietorisRipsComplex(dim=1), StructureElementLayer(10)

        def peer(windows: torch.Tensor) -> torch.Tensor:
            graphs = torch.stack([(1 - torch.corrcoef(window.T)).clamp(min=0) for window in windows])
            return elements(
                make_tensor(rips(graphs * (1 - torch.eye(len(graphs[0]))), treat_as_distances=True))
            )

        for rows, channels in self.config["training_step"]:
            windows = torch.randn(64, rows, channels, generator=torch.Generator().manual_seed(0))
            layer, windows = TopologicalFeatures(trainable=True).fit(windows), windows.requires_grad_()
            graphs = layer.graph(windows).detach()
            diagrams = Diagrams(
                *(part.requires_grad_(index == 0) for index, part in enumerate(rips_diagrams(graphs)))
            )
            with threads(1), threadpool_limits(1):
                ours, theirs, graph_time, atol_time = (
                    self.time(lambda work=work, given=given: work(given).sum().backward())
                    for work, given in (
                        (layer, windows),
                        (peer, windows),
                        (layer.graph, windows),
                        (layer.atol, diagrams),
                    )
                )
                parts = {
                    "graphs": graph_time,
                    "persistence": self.time(partial(rips_diagrams, graphs)),
                    "ATOL": atol_time,
                }
            shares = {name: round(100 * seconds / ours) for name, seconds in parts.items()}
            row = {"input": f"{rows} x {channels}", "ours": 1e3 * ours, "torch-topological": 1e3 * theirs}
            yield row | {"ratio": theirs / ours, **shares, "other": 100 - sum(shares.values())}

    def signals(self) -> Rows:
        """Milliseconds on one thread for `signal_diagrams` of 64 windows of noise, against GUDHI."""
        for rows, channels in self.config["training_step"]:
            windows = np.random.default_rng(0).normal(size=(64, rows, channels))
            signals = list(windows.transpose(0, 2, 1).reshape(-1, rows))
            with threads(1):
                ours = self.time(partial(signal_diagrams, torch.from_numpy(windows)))
                theirs = self.time(partial(CubicalPersistence(0).fit_transform, signals))
            times = {"ours": 1e3 * ours, "CubicalPersistence": 1e3 * theirs}
            yield {"input": f"{rows} x {channels}", **times, "ratio": theirs / ours}

    def head(self) -> Rows:
        """Seconds on one thread to fit a `MahalanobisHead` and `MinCovDet`. Then our stages, in %."""
        for rows, width in self.config["head"]:
            features = np.random.default_rng(0).normal(size=(rows, width))
            fits = {
                "ours": MahalanobisHead(width).fit,
                "with alpha and shrinkage": MahalanobisHead(width, alpha=0.01, shrinkage="auto").fit,
                "MinCovDet": MinCovDet(support_fraction=0.9, random_state=0).fit,
            }
            profile = cProfile.Profile()
            with threads(1), threadpool_limits(1):
                times = {name: self.time(partial(fit, features)) for name, fit in fits.items()}
                profile.runcall(fits["ours"], features)
            yield {"input": f"{rows:,} x {width}", **times, **shares_of(profile, _HEAD_STAGES, "fit")}

    def head_step(self) -> Rows:
        """Milliseconds on one thread for a float32 batch of 64: a bare product, and a head with `alpha`."""
        for _, width in self.config["head"]:
            head = MahalanobisHead(width, lazy=True, alpha=0.01, shrinkage="auto")
            batches = torch.randn(2, 64, 64, width, generator=torch.Generator().manual_seed(0))
            head(batches[0].flatten(0, 1))
            jobs = {
                "product": lambda batch, head=head: batch @ head.whitening,
                "scoring": copy.deepcopy(head).eval(),
                "learning lazily": head,
            }
            with threads(1), threadpool_limits(1):
                times = {n: self.time(lambda j=job, b=batches[1]: list(map(j, b))) for n, job in jobs.items()}
            yield {"features": width, **{name: 1e3 * seconds / 64 for name, seconds in times.items()}}

    def threads(self) -> Rows:
        """Milliseconds for `rips_diagrams` on all the windows."""
        for case, values in self.cases("threads"):
            graphs = correlation_graphs(sliding_windows(values, case["window"], case["stride"]))
            seconds = []
            for count in (1, 2):
                with threads(count):
                    seconds.append(self.time(partial(rips_diagrams, graphs)))
            one, two = seconds
            yield {"input": case["name"], "one thread": 1e3 * one, "two": 1e3 * two, "ratio": one / two}
