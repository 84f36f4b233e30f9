"""Write a stream as a monitor, in TorchScript or ONNX, and check that file against the stream."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from tada_torch.detection._scoring.feeding import engine_of, ledger_of
from tada_torch.engine import State
from tada_torch.engine.device import Device, FlatDevice
from tada_torch.engine.monitor import Monitor
from tada_torch.engine.views import one_window_views
from tada_torch.fitting.model import FittedModel
from tada_torch.io.models import exportable, scorer_facts, written_onnx_monitor, written_torchscript

if TYPE_CHECKING:
    from tada_torch.detection.stream import StreamScorer

# Each fault of the probe lasts this many rows, which is more than any stall needs, or this many strides.
_FAULT_ROWS, _FAULT_STRIDES = 32, 3
# In standard deviations.
_SHIFT = 30


def export_monitor(
    model: FittedModel, past: State, memory: int, twin: "StreamScorer", path: str | os.PathLike[str]
) -> None:
    """`twin` is a stream with this recent `past` and no rows. A file that does not match it is not kept."""
    scorer, rows, is_onnx = exportable(model.scorer), _probe_rows(model), Path(path).suffix.lower() == ".onnx"
    facts = scorer_facts(scorer) | model.schema.facts() | {"stream": True, "adapts": bool(memory)}
    device = Device(engine_of(model, scorer, one_window_views(scorer, model.baselines, not is_onnx), memory))
    first = device.start() | past
    if is_onnx:
        flat = FlatDevice(device, first, scorer.running)
        with written_onnx_monitor(flat, path, facts) as run:
            _check(_onnx_agrees(run, np.zeros(len(flat.first)), twin, rows))
    else:
        monitor = Monitor(scorer, device, first, ledger_of(model), json.dumps(facts))
        with written_torchscript(monitor, path, facts) as loaded, torch.jit.optimized_execution(False):
            _check(_agree(loaded, twin, rows))


def _check(agrees: bool) -> None:
    if not agrees:
        raise RuntimeError(
            "The exported monitor does not give the stream's scores and events, so it was not kept. A "
            "view, graph, head or encoder of your own must be deterministic and the same when exported."
        )


def _onnx_agrees(
    run: Callable[[dict[str, Any]], list[Any]], state: np.ndarray, stream: "StreamScorer", rows: np.ndarray
) -> bool:
    for row in rows:
        score, open_channels, *_, state = run({"row": row, "state": state})
        is_close = all(np.isclose(score, result.score, rtol=1e-4, atol=1e-5) for result in stream.update(row))
        if not is_close or open_channels.any() != bool(stream.open_events()):
            return False
    return True


def _agree(monitor: Any, stream: "StreamScorer", rows: np.ndarray) -> bool:
    scores, records = [], []
    for row in torch.from_numpy(rows):
        scores.append(float(monitor.step(row)[0]))
        records += monitor.events()
    results = stream.update(rows)
    wanted = stream.events()
    # A gap closes what is still open.
    monitor.gap()
    records += monitor.events()
    wanted += [event._replace(state="close") for event in stream.open_events()]
    found = [scores[result.row] for result in results]
    return np.allclose(found, [result.score for result in results], rtol=1e-4, atol=1e-5) and (
        _outline(records) == _outline(wanted)
    )


def _outline(records: list[Any]) -> list[tuple[str, str, str, int]]:
    return [(record.id, record.state, record.kind, record.row) for record in records]


def _probe_rows(model: FittedModel) -> np.ndarray:
    """Noise round the usual values. In turn, one channel shifts, one falls silent, and all do."""
    scorer, profile = model.scorer, model.profile
    length = max(_FAULT_ROWS, _FAULT_STRIDES * scorer.stride)
    rows = np.random.default_rng(0).normal(size=(scorer.window + 6 * length, scorer.n_channels))
    shifted, _, silent, dead, *_ = np.split(rows[scorer.window :], 6)
    shifted[:, 0] += _SHIFT
    silent[:, -1] = dead[:] = np.nan
    return rows if profile is None else profile.mean + profile.deviation * rows
