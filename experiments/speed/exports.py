"""Exported scorers and monitors."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gudhi.sklearn.rips_persistence import RipsPersistence
from threadpoolctl import threadpool_limits

from experiments.speed.benchmark import Benchmark, Rows, threads
from tada_torch import (
    TadaDetector,
)
from tada_torch.topology import sliding_windows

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


class Exports(Benchmark):
    def export(self) -> Rows:
        """Milliseconds for one window on one thread, against `np.corrcoef` plus GUDHI."""
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
        for case, values in self.cases("export"):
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
            with threads(1), torch.no_grad():
                for name, run in runners.items():
                    row[name] = 1e3 * self.time(lambda run=run, w=windows: list(map(run, w))) / len(windows)
            yield row | {"TorchScript KB": sizes[0], "ONNX KB": sizes[1]}

    def export_memory(self) -> Rows:
        """Peak resident MB of a Python process that loads the file and scores one window. Linux only."""
        programs = {
            "scorer.pt": "import torch; torch.jit.load(path)(torch.from_numpy(window))",
            "scorer.onnx": "import onnxruntime as o; o.InferenceSession(path).run(None, {'windows': window})",
        }
        before = "import sys, numpy; path, window = sys.argv[1], numpy.load(sys.argv[2])"
        after = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        case, values = list(self.cases("export"))[-1]
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            detector = TadaDetector(case["window"]).fit(values)
            np.save(Path(folder, "window.npy"), values[None, : case["window"]])
            for name, program in programs.items():
                detector.export(Path(folder, name))
                command = [sys.executable, "-c", f"{before}; {program}; {after}", name, "window.npy"]
                peak = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
                yield {"input": case["name"], "file": name, "MB": int(peak) / 1024}

    def monitor(self) -> Rows:
        """Milliseconds for a row of the exported `auto` monitor, against `np.corrcoef` plus GUDHI for 100."""
        engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
        for case, values in self.cases("monitor"):
            monitor, rows = _monitor_and_rows(values)
            windows = sliding_windows(values, 100, len(values) // 50).numpy()
            with threads(1), threadpool_limits(1):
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
        for case, values in self.cases("monitor"):
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                TadaDetector.auto().fit(values[:4000]).export(Path(folder, "monitor.onnx"), stream=True)
                np.save(Path(folder, "rows.npy"), values[:2000].astype(float))
                command = [sys.executable, "-c", _ONNX_DEVICE, str(time.time())]
                printed = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
            figures = zip(("first score, s", "row, ms", "MB"), map(float, printed.split()), strict=True)
            yield {"input": case["name"], **dict(figures)}

    def monitor_memory(self) -> Rows:
        """Resident MB while that monitor takes rows, with a fault in every 5,000. Linux only."""
        case, values = next(self.cases("monitor"))
        (monitor, rows), seen = _monitor_and_rows(values), 0
        for count in self.config["monitor_rows"]:
            for number in range(seen, count):
                monitor.step(rows[number % len(rows)] + 30 * (number % 5000 < 100))
            pages, seen = int(Path("/proc/self/statm").read_text().split()[1]), count
            yield {"input": case["name"], "rows": count, "MB": pages * os.sysconf("SC_PAGE_SIZE") / 2**20}


def _monitor_and_rows(values: np.ndarray) -> tuple[Any, list[torch.Tensor]]:
    """The exported `auto` monitor of the first half of the rows, and the second half."""
    half = len(values) // 2
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        TadaDetector.auto().fit(values[:half]).export(Path(folder, "monitor.pt"), stream=True)
        return torch.jit.load(Path(folder, "monitor.pt")), list(torch.from_numpy(values[half:]))
