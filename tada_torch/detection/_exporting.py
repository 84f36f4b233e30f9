"""Write a stream as a TorchScript monitor, and check that file against the stream."""

import json
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from tada_torch.detection._tracking import gauge_of, tracker_of
from tada_torch.detection.evidence import Watch
from tada_torch.detection.monitor import BareWatch, CheckedWatch, Monitor
from tada_torch.fitting.model import FittedModel
from tada_torch.io.models import exportable, scorer_facts, written_torchscript

if TYPE_CHECKING:
    from tada_torch.detection.stream import StreamScorer

# Each fault of the probe lasts this many rows, which is more than any stall needs, or this many strides.
_FAULT_ROWS, _FAULT_STRIDES = 32, 3
# In standard deviations.
_SHIFT = 30


def export_monitor(
    model: FittedModel, watch: Watch | None, adapts: bool, twin: "StreamScorer", path: str | os.PathLike[str]
) -> None:
    """`twin` is a stream without rows that the monitor is to match. Nothing is written unless it does."""
    model = replace(model, scorer=exportable(model.scorer))
    scorer, gauge = model.scorer, gauge_of(model)
    facts = scorer_facts(scorer) | model.schema.facts() | {"stream": True, "adapts": adapts}
    steps: torch.nn.Module
    if watch is None:
        steps, first_end = BareWatch(model, gauge), scorer.window
    else:
        steps, first_end = CheckedWatch(scorer, watch, gauge, adapts), watch.first_end
    monitor = Monitor(scorer, steps, tracker_of(model), first_end, json.dumps(facts))
    with written_torchscript(monitor, path, facts) as loaded:
        if not _agree(loaded, twin, _probe_rows(model)):
            raise RuntimeError(
                "The exported monitor does not give the stream's scores and events, so it was not kept. A "
                "view, graph, head or encoder of your own must be deterministic and the same when scripted."
            )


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
