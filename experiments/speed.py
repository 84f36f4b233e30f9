"""Speed against the peers, side by side in one run. Run it alone on the machine."""

import contextlib
import copy
import cProfile
import io
import os
import pstats
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gudhi.sklearn.cubical_persistence import CubicalPersistence
from gudhi.sklearn.rips_persistence import RipsPersistence
from sklearn.covariance import MinCovDet
from sklearn.ensemble import IsolationForest
from threadpoolctl import threadpool_limits

from experiments._common import Experiment, best_seconds
from tada_torch import (
    Diagrams,
    MahalanobisHead,
    TadaDetector,
    TopologicalFeatures,
    correlation_graphs,
    read_series,
    rips_diagrams,
    signal_diagrams,
)
from tada_torch.datasets import topological_wheels
from tada_torch.topology import sliding_windows

Rows = Iterator[dict[str, Any]]

# The function whose time stands for each stage of fit plus score.
_STAGES = {
    "graphs": "sliding_correlation_graphs",
    "persistence": "find_pairs",
    "Lloyd": "fit_batch",
    "ATOL": "embed",
    "MCD, with held-out folds": "fit_gaussian",
    "baseline for explanations": "baseline",
}
_ONNX_DEVICE = """
import sys, time, numpy, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session, rows = onnxruntime.InferenceSession("monitor.onnx", options), numpy.load("rows.npy")
state, scored = numpy.zeros(session.get_inputs()[1].shape), []
for row in rows:
    score, *_, state = session.run(None, {"row": row, "state": state})
    scored += [time.time()] * bool(numpy.isfinite(score))
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(scored[0] - float(sys.argv[1]), 1e3 * (scored[-1] - scored[0]) / len(scored), peak / 1024)
"""
_HEAD_STAGES = {"scales": "_robust_scale", "concentration steps": "concentrate", "eigenvalues": "state"}


class Benchmark:
    def __init__(self, experiment: Experiment) -> None:
        self.config, self.data = experiment.config, experiment.data
        self.time: Callable[[Callable[[], Any]], float] = partial(
            best_seconds, repeats=self.config["repeats"]
        )

    def persistence(self) -> Rows:
        """Milliseconds for each window on one thread. Peers get graphs without the constant channels."""
        from gph import ripser_parallel
        from ripser import ripser

        for case, values in self._cases("persistence"):
            stride = max(1, (len(values) - case["window"]) // case["windows"])
            graphs = correlation_graphs(sliding_windows(values, case["window"], stride)[: case["windows"]])
            dense = [g[np.ix_(kept, kept)] for g in graphs.numpy() for kept in [np.isfinite(g).sum(0) > 1]]
            engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
            peers = {
                "GUDHI": partial(engine.fit_transform, dense),
                "ripser.py": lambda dense=dense: [ripser(g, distance_matrix=True) for g in dense],
                "giotto-ph": lambda dense=dense: [ripser_parallel(g, metric="precomputed") for g in dense],
            }
            with _threads(1):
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
            with _threads(1), threadpool_limits(1):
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
            with _threads(1):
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
            with _threads(1), threadpool_limits(1):
                times = {name: self.time(partial(fit, features)) for name, fit in fits.items()}
                profile.runcall(fits["ours"], features)
            yield {"input": f"{rows:,} x {width}", **times, **_shares(profile, _HEAD_STAGES, "fit")}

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
            with _threads(1), threadpool_limits(1):
                times = {n: self.time(lambda j=job, b=batches[1]: list(map(j, b))) for n, job in jobs.items()}
            yield {"features": width, **{name: 1e3 * seconds / 64 for name, seconds in times.items()}}

    def threads(self) -> Rows:
        """Milliseconds for `rips_diagrams` on all the windows."""
        for case, values in self._cases("threads"):
            graphs = correlation_graphs(sliding_windows(values, case["window"], case["stride"]))
            seconds = []
            for count in (1, 2):
                with _threads(count):
                    seconds.append(self.time(partial(rips_diagrams, graphs)))
            one, two = seconds
            yield {"input": case["name"], "one thread": 1e3 * one, "two": 1e3 * two, "ratio": one / two}

    def detector(self) -> Rows:
        """Seconds to fit and then score, warm, each package with its default threads."""
        from tdaad.anomaly_detectors import TopologicalAnomalyDetector

        for case, values in self._cases("detector"):
            ours = self.time(partial(_fit_and_score, values, case["window"]))
            peer = TopologicalAnomalyDetector(window_size=case["window"], step=10)
            with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
                theirs = best_seconds(
                    lambda peer=peer, values=values: peer.fit(values).score_samples(values), 1
                )
            yield {"input": case["name"], "ours": ours, "tdaad 1.6.0": theirs, "ratio": theirs / ours}

    def views(self) -> Rows:
        """Seconds on one thread to fit on one series and score another."""
        three = {"views": ("topology", "level", "swing"), "graph": "prewhitened"}
        for case, values in self._cases("views"):
            train, test = np.split(values, [len(values) // 2])
            jobs = {
                "default": lambda a, b: TadaDetector().fit(a).decision_function(b),
                "three prewhitened views": lambda a, b: TadaDetector(**three).fit(a).decision_function(b),
                "automatic": lambda a, b: TadaDetector.auto().fit(a).decision_function(b),
                "adapting": lambda a, b: TadaDetector.auto(adapt=True).fit(a).decision_function(b),
                "IsolationForest": lambda a, b: IsolationForest(random_state=0).fit(a).score_samples(b),
            }
            with _threads(1), threadpool_limits(1):
                yield {
                    "input": case["name"],
                    **{n: self.time(partial(job, train, test)) for n, job in jobs.items()},
                }

    def width(self) -> Rows:
        """Seconds on one thread for the automatic detector to fit on noise and score as much again."""
        for case, values in self._cases("width"):
            train, test = np.split(values, 2)
            with _threads(1), threadpool_limits(1):
                seconds = self.time(lambda a=train, b=test: TadaDetector.auto().fit(a).decision_function(b))
            yield {"input": case["name"], "seconds": seconds}

    def stream(self) -> Rows:
        """Milliseconds for each row of a stream at stride 1, against `np.corrcoef` plus GUDHI."""
        engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
        for case, values in self._cases("export"):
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
            with _threads(1), threadpool_limits(1):
                yield {"input": case["name"], **{n: 1e3 * self.time(job) / 300 for n, job in jobs.items()}}

    def stages(self) -> Rows:
        """Per cent of fit plus score, on one thread."""
        for case, values in self._cases("detector"):
            profile = cProfile.Profile()
            with _threads(1):
                profile.runcall(_fit_and_score, values, case["window"])
            yield {"input": case["name"], **_shares(profile, _STAGES, "_fit_and_score")}

    def export(self) -> Rows:
        """Milliseconds for one window on one thread, against `np.corrcoef` plus GUDHI."""
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
        for case, values in self._cases("export"):
            detector = TadaDetector(case["window"]).fit(values)
            windows = sliding_windows(values, case["window"], len(values) // 50).contiguous().split(1)
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                paths = [Path(folder, name) for name in ("scorer.pt", "scorer.onnx")]
                for path in paths:
                    detector.export(path)
                sizes = [path.stat().st_size / 1000 for path in paths]
                scripted, session = torch.jit.load(paths[0]), onnxruntime.InferenceSession(paths[1], options)
            runners = {
                "corrcoef + GUDHI": lambda w: engine.fit_transform([1 - np.corrcoef(w[0].numpy().T)]),
                "library": detector.scorer_,
                "TorchScript": scripted,
                "ONNX": lambda w, session=session: session.run(None, {"windows": w.numpy()}),
            }
            row: dict[str, Any] = {"input": case["name"]}
            with _threads(1), torch.no_grad():
                for name, run in runners.items():
                    row[name] = 1e3 * self.time(lambda run=run, w=windows: list(map(run, w))) / len(windows)
            yield row | {"TorchScript KB": sizes[0], "ONNX KB": sizes[1]}

    def monitor(self) -> Rows:
        """Milliseconds for a row of the exported `auto` monitor, against `np.corrcoef` plus GUDHI for 100."""
        engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
        for case, values in self._cases("monitor"):
            monitor, rows = _monitor_and_rows(values)
            windows = sliding_windows(values, 100, len(values) // 50).numpy()
            with _threads(1), threadpool_limits(1):
                peer = self.time(lambda w=windows: [engine.fit_transform([1 - np.corrcoef(x.T)]) for x in w])
                ours = self.time(lambda m=monitor, rows=rows: list(map(m.step, rows)))
            yield {
                "input": case["name"],
                "corrcoef + GUDHI": 1e3 * peer / len(windows),
                "monitor": 1e3 * ours / len(rows),
                "KB": len(monitor.save_to_buffer()) / 1000,
            }

    def onnx_monitor(self) -> Rows:
        """The `auto` monitor under ONNX Runtime, in a new process on one thread. Linux only."""
        for case, values in self._cases("monitor"):
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                TadaDetector.auto().fit(values[:4000]).export(Path(folder, "monitor.onnx"), stream=True)
                np.save(Path(folder, "rows.npy"), values[:2000].astype(float))
                command = [sys.executable, "-c", _ONNX_DEVICE, str(time.time())]
                printed = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
            figures = zip(("first score, s", "row, ms", "MB"), map(float, printed.split()), strict=True)
            yield {"input": case["name"], **dict(figures)}

    def monitor_memory(self) -> Rows:
        """Resident MB while that monitor takes rows, with a fault in every 5,000. Linux only."""
        case, values = next(self._cases("monitor"))
        (monitor, rows), seen = _monitor_and_rows(values), 0
        for count in self.config["monitor_rows"]:
            for number in range(seen, count):
                monitor.step(rows[number % len(rows)] + 30 * (number % 5000 < 100))
            pages, seen = int(Path("/proc/self/statm").read_text().split()[1]), count
            yield {"input": case["name"], "rows": count, "MB": pages * os.sysconf("SC_PAGE_SIZE") / 2**20}

    def export_memory(self) -> Rows:
        """Peak resident MB of a Python process that loads the file and scores one window. Linux only."""
        programs = {
            "scorer.pt": "import torch; torch.jit.load(path)(torch.from_numpy(window))",
            "scorer.onnx": "import onnxruntime as o; o.InferenceSession(path).run(None, {'windows': window})",
        }
        before = "import sys, numpy; path, window = sys.argv[1], numpy.load(sys.argv[2])"
        after = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        case, values = list(self._cases("export"))[-1]
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            detector = TadaDetector(case["window"]).fit(values)
            np.save(Path(folder, "window.npy"), values[None, : case["window"]])
            for name, program in programs.items():
                detector.export(Path(folder, name))
                command = [sys.executable, "-c", f"{before}; {program}; {after}", name, "window.npy"]
                peak = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
                yield {"input": case["name"], "file": name, "MB": int(peak) / 1024}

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

    def _cases(self, part: str) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
        for case in self.config[part]:
            if case["source"] == "wheels":
                yield case, topological_wheels(0, length=case.get("rows", 10_000))[0]
            elif case["source"] == "noise":
                yield case, np.random.default_rng(0).normal(size=(case["rows"], case["channels"]))
            elif self.data is None:
                print(f"Skipping {case['name']}: it needs --data.", file=sys.stderr)
            elif case["source"] == "smd":
                run = np.load(min(self.data.glob("runs/smd/*.npz")))
                yield (
                    case,
                    np.concatenate([np.tile(run[part], (case["times"], 1)) for part in ("train", "test")]),
                )
            else:
                yield case, exathlon_channels(self.data, case.get("channels"))


@cache
def exathlon_channels(data: Path, count: int | None) -> np.ndarray:
    """A seeded draw from the trace's metrics that ever vary, or without `count` the whole trace."""
    values = read_series(data / "exathlon" / "6_0_50000_48.zip").values
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    return (
        values if count is None else values[:, np.sort(np.random.default_rng(0).permutation(varying)[:count])]
    )


def _shares(profile: cProfile.Profile, stages: dict[str, str], whole: str) -> dict[str, int]:
    """Each stage's per cent of the time of the function `whole`."""
    calls = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    seconds = {
        function: entry[3] for (file, _, function), entry in calls.items() if "site-packages" not in file
    }
    shares = {stage: round(100 * seconds[function] / seconds[whole]) for stage, function in stages.items()}
    return shares | {"other": 100 - sum(shares.values())}


def _monitor_and_rows(values: np.ndarray) -> tuple[Any, list[torch.Tensor]]:
    """The exported `auto` monitor of the first half of the rows, and the second half."""
    half = len(values) // 2
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        TadaDetector.auto().fit(values[:half]).export(Path(folder, "monitor.pt"), stream=True)
        return torch.jit.load(Path(folder, "monitor.pt")), list(torch.from_numpy(values[half:]))


def _fit_and_score(values: np.ndarray, window: int) -> None:
    TadaDetector(window, 10).fit(values).decision_function(values)


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def main(argv: list[str] | None = None) -> dict[str, list[dict[str, Any]]]:
    experiment = Experiment(__doc__, argv)
    benchmark = Benchmark(experiment)
    _fit_and_score(np.random.default_rng(0).normal(size=(500, 8)), 50)
    names = (
        "persistence",
        "training_step",
        "signals",
        "head",
        "head_step",
        "threads",
        "detector",
        "views",
        "width",
        "stream",
        "stages",
        "export",
        "export_memory",
        "monitor",
        "onnx_monitor",
        "monitor_memory",
        "startup",
    )
    return experiment.run_parts({name: getattr(benchmark, name) for name in names})


if __name__ == "__main__":
    main()
