"""Scores and events for rows as they arrive."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import warn_caller
from tada_torch._compat import earlier
from tada_torch.detection._scoring.feeding import Fed, Feeder, entries
from tada_torch.detection._streams.arrivals import Arrivals, Block
from tada_torch.detection._streams.exporting import export_monitor
from tada_torch.detection._streams.lasting import shortest_windows
from tada_torch.detection._streams.records import Recorder, StreamEvent
from tada_torch.detection._unused import warn_of_unused_parts
from tada_torch.detection.policy import Policy
from tada_torch.fitting.adapting import Adapter
from tada_torch.fitting.calibration import Calibration
from tada_torch.fitting.model import FittedModel, scorer_from_plain
from tada_torch.fitting.schema import InputSchema
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.fitting.updating import with_state
from tada_torch.io.models import describe, export_scorer, prefixed, read_model_file, under, write_model_file
from tada_torch.nn import AtolLayer, Scorer, View
from tada_torch.recipes import recipe_for
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["StreamEvent", "StreamScore", "StreamScorer"]

_CONTEXT_ROWS = 600


class StreamScore(NamedTuple):
    row: int  # the window's last row, counting from 0 at the start of the stream
    score: float
    alarm: bool


class StreamScorer:
    """Take rows singly or in blocks, and give the scores that `window_scores` would give for them all.

    The automatic detector gives further ones before those, as soon as its shortest window is full. Memory
    stays flat. Frames and records are matched to channels by name if `named`, and may be wide or hold one
    tag each. If they carry times, gaps, late rows and the rate are handled as in a file.

    >>> from tada_torch import TadaDetector
    >>> stream = TadaDetector(window=20, stride=5).fit(torch.randn(5000, 4)).stream()
    >>> [result.row for result in stream.update(torch.randn(30, 4))]
    [19, 24, 29]
    """

    scorer: Scorer
    _model: FittedModel
    _recorder: Recorder
    _adapter: Adapter | None
    _kept: int
    # Each channel's strength at the latest step, or 0 where no event concerns it. None stands for all zeros.
    _strengths: list[float] | None = None

    def __init__(self, scorer: Scorer, named: bool = True) -> None:
        schema = InputSchema(list(scorer.channels), named)
        calibration = Calibration(0.0, float(scorer.threshold), 0.0)
        self._start(FittedModel(scorer, recipe_for(scorer), schema, calibration), 0)

    @classmethod
    def of_model(cls, model: FittedModel, memory: int) -> Self:
        """For the package's own use: see `TadaDetector.stream`."""
        stream = cls.__new__(cls)
        stream._start(model, memory)
        return stream

    def reset(self) -> None:
        """Forget all rows, as after a gap in the data, and count from 0 again. What was adapted stays."""
        policy = self._recorder.policy
        self.arrivals, self._recorder = Arrivals(self._model.schema), Recorder(self._present_model)
        self._recorder.policy, self._strengths = policy, None
        self._rows = np.empty((2 * self._kept, self.scorer.n_channels))
        self._held = self._seen = 0
        self._time = None
        self._unreviewed: list[np.ndarray] = []
        self.times: list[Any] = []
        self._feeder.restart()

    def update(self, rows: Any) -> list[StreamScore]:
        """Add one row `[D]` or a block `[n, D]`. Returns a result for each window that they complete.

        Afterwards `times` holds the time of each result, or None.
        """
        return self._take(self.arrivals.blocks(rows))

    def flush(self) -> list[StreamScore]:
        """At the end of the data: finish a row whose readings came one tag at a time."""
        return self._take(self.arrivals.flush())

    def events(self) -> list[StreamEvent]:
        """The records of the events that have opened or closed since the last call.

        Call it after each `update`: of those from earlier updates, only the latest 32 are kept.
        """
        waiting = list(self._recorder.waiting)
        self._recorder.waiting.clear()
        return waiting

    def open_events(self) -> list[StreamEvent]:
        """A record of each event that is open, as it stands after the latest row."""
        return self._recorder.open_events(self._seen - 1, self._time)

    def strengths(self) -> dict[str, float]:
        """Each channel's present strength, whatever the policy, or 0 if no event concerns it."""
        return dict(zip(self.scorer.channels, self._strengths or [0.0] * self.scorer.n_channels, strict=True))

    def set_policy(self, min_strength: float | None = None, min_duration: int | str | None = None) -> Self:
        """From now on, announce an event once it is this strong and has lasted this many rows or this long.

        One that was announced is always closed, and no other is. A dead feed needs only the duration.
        """
        self._recorder.policy = Policy.of(min_strength, min_duration, self._model.schema.period)
        return self

    def report_silence(self, seconds: float = math.inf) -> None:
        """Say that readings are overdue. That opens a "dead feed" event, which the next row closes.

        Under a `min_duration`, say for how many `seconds` none has come, and call it again as they pass.
        """
        if self._seen:
            self._recorder.fall_silent(self._seen - 1, self._time, seconds)
            self._feeder.release()
            self._strengths = None

    def latest(self) -> tuple[int, Any]:
        """The number and the time of the last row."""
        return self._seen - 1, self._time

    def take_model_of(self, other: "StreamScorer") -> None:
        """Go on with another stream's model, such as an updated one. Rows and open events stay."""
        if self._outline() != other._outline():
            raise ValueError(
                "The new model has other channels, views, windows, period or adapting than the running one."
            )
        self._model, self.scorer = other._model, other.scorer
        self.arrivals.schema, self.arrivals.records.optional = self._model.schema, self._model.schema.muted
        if self._adapter and other._adapter:
            other._adapter.rows, other._adapter.is_fault = self._adapter.rows, self._adapter.is_fault
            self._adapter = other._adapter
        self._feeder.use(self._model)

    def is_fitted_like(self, other: "StreamScorer") -> bool:
        """Whether both models come from one fit, whatever was updated or muted since."""
        own, others = self._model.profile, other._model.profile
        return (
            own is not None and others is not None and np.array_equal(own.mean, others.mean, equal_nan=True)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the latest rows, what was adapted and any open event to a file without code."""
        header, tensors = self._model.to_plain()
        events, arrays = self._recorder.state()
        arrays = (
            prefixed("event.", arrays) | prefixed("engine.", self._feeder.arrays()) | {"rows": self._recent}
        )
        state = {
            **{name: getattr(self, f"_{name}") for name in ("seen", "time", "memory", "strengths")},
            "events": events,
            "clock": self.arrivals.clock.state(),
            "records": self.arrivals.records.state(),
            "source": self.source,
        }
        if adapter := self._adapter:
            unreviewed = np.concatenate([adapter.rows[:0], *self._unreviewed])
            arrays |= {"memory": adapter.rows, "faults": adapter.is_fault, "unreviewed": unreviewed}
            if adapter.scorer is not adapter.trained:
                state["adapted"] = describe(adapter.scorer)
                tensors |= prefixed("adapted.", adapter.scorer.state_dict())
        tensors |= {f"stream.{name}": torch.tensor(value, device="cpu") for name, value in arrays.items()}
        write_model_file(path, {**header, "stream": state}, tensors, kind="stream")

    @classmethod
    @cpu_work()
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        graph: Callable[[Tensor], Tensor] | None = None,
        head: nn.Module | None = None,
        encoder: nn.Module | None = None,
        atol: AtolLayer | None = None,
        views: Sequence[View] = (),
    ) -> Self:
        """Go on where a saved stream stopped. Parts of your own are passed as to `TadaDetector.load`."""
        parts = {"graph": graph, "head": head, "encoder": encoder, "atol": atol, "views": views}
        with read_model_file(path, kind="stream") as (header, tensors):
            state = header["stream"]
            arrays = {name: tensor.numpy() for name, tensor in under("stream.", tensors).items()}
            model = FittedModel.from_plain(header, tensors, parts)
            stream = cls.of_model(model, state["memory"])
            stream._append(arrays["rows"])
            stream._seen, stream._time = state["seen"], state["time"]
            stream._strengths = state.get("strengths")
            if "ledger" in state["events"]:
                stream._recorder.restore(state["events"], under("event.", arrays))
                stream._feeder.restore(under("engine.", arrays))
            else:
                earlier("streams").restore(stream, state, arrays)
            stream.arrivals.clock.restore(state["clock"])
            stream.arrivals.records.restore(state["records"])
            stream.source = state["source"]
            if adapter := stream._adapter:
                adapter.rows, adapter.is_fault = arrays["memory"], arrays["faults"]
                stream._unreviewed = [arrays["unreviewed"]]
                if "adapted" in state:
                    adapted = scorer_from_plain(
                        state["adapted"], under("adapted.", tensors), model.recipe, parts
                    )
                    stream.scorer = adapter.scorer = adapted
        warn_of_unused_parts(header, parts)
        return stream

    @cpu_work()
    def export(self, path: str | os.PathLike[str], *, stream: bool = False) -> None:
        """`TadaDetector.export` with what the stream has adapted. A monitor starts without rows or events."""
        if stream:
            self._export_monitor(path)
            return
        scorer, latest = self.scorer, self._recent[-self.scorer.window :]
        if self._feeder.memory and not self._recorder.ledger.open and len(latest) == scorer.window:
            # A window export has no recent past. What the stream has accepted goes in as a further state.
            scorer = on_cpu(scorer)
            if scorer.alarm(torch.from_numpy(latest[None])):
                scorer = with_state(scorer, self._model.recipe, [latest])
        export_scorer(scorer, path, self._model.schema.facts())
        if self._memory:
            warn_frozen()

    def __getstate__(self) -> dict[str, Any]:
        """The engine is built again, so that a pickle holds only its state."""
        return vars(self) | {"_feeder": self._feeder.arrays(), "_built_for": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_feeder" not in state:
            earlier("streams").unpickle(self, state)
            return
        vars(self).update(state)
        self._feeder = self._new_feeder()
        self._feeder.restore(state["_feeder"])

    def _export_monitor(self, path: str | os.PathLike[str]) -> None:
        model, memory = self._present_model(), self._feeder.memory
        twin = self.of_model(model, memory)
        twin._feeder.state |= self._feeder.past
        export_monitor(model, self._feeder.past, memory, twin, path)
        if self._adapter:
            warn_frozen()

    def _start(self, model: FittedModel, memory: int) -> None:
        self._model, self._memory, self.scorer, self.named = model, memory, model.scorer, model.schema.named
        self._feeder = self._new_feeder()
        self._built_for: Any = None
        self._adapter = Adapter(model, memory) if memory and not self._feeder.memory else None
        self._kept = model.scorer.window + _CONTEXT_ROWS
        self._recorder = Recorder(self._present_model)
        self.source: Any = None  # Plain data that is saved with the stream, such as a place in a file.
        self.reset()

    def _new_feeder(self) -> Feeder:
        """The automatic detector adapts in its engine. The others fit again."""
        memory = self._memory if self._model.recipe.is_latched else 0
        return Feeder(self._present_model(), memory, skips_idle=True)

    def _outline(self) -> tuple[Any, ...]:
        """All that gives a state its shape and its meaning."""
        scorer, model = self.scorer, self._model
        views = [(view.name, view.window) for view in scorer.each_view()]
        return (
            scorer.channels,
            self.named,
            model.schema.period,
            views,
            scorer.stride,
            model.recipe.name,
            self._memory,
        )

    def _present_model(self) -> FittedModel:
        return self._model if self.scorer is self._model.scorer else replace(self._model, scorer=self.scorer)

    @property
    def _recent(self) -> np.ndarray:
        return self._rows[max(0, self._held - self._kept) : self._held]

    def _take(self, blocks: Iterable[Block]) -> list[StreamScore]:
        results: list[StreamScore] = []
        self.times = []
        self._recorder.forget_old()
        for given, times, gap in blocks:
            values = self._model.schema.blanked(given)
            if gap is not None:
                self._break(gap)
            self._recorder.resume(self._seen, None if times is None else times[0], gap)
            for part, is_off in self._parts_of(values):
                (self._rest if is_off else self._advance)(
                    values[part], None if times is None else times[part], results
                )
        return results

    def _parts_of(self, values: np.ndarray) -> Iterator[tuple[slice, bool]]:
        """Runs of rows to take in one go, and whether the machine is off in each."""
        start, most = 0, max(self._kept, CHUNK_VALUES // values.shape[1])
        is_off = None if self.scorer.running is None else self.scorer.running.off_rows(values)
        while start < len(values):
            to_review = (
                self._adapter.interval - self._seen % self._adapter.interval if self._adapter else most
            )
            stop = start + min(most, to_review)
            if is_off is not None:
                stop = start + (int(np.argmax(is_off[start:stop] != is_off[start])) or stop - start)
            yield slice(start, stop), is_off is not None and bool(is_off[start])
            start = stop

    def _rest(self, values: np.ndarray, times: list[Any] | None, results: list[StreamScore]) -> None:
        """While the machine is off, rows are only counted."""
        if self._feeder.seen:
            self._break(0)
        self._seen += len(values)
        self._time = None if times is None else times[-1]

    def _break(self, gap: float) -> None:
        if gap:
            self.report_silence(gap)
        self._recorder.close(self._seen - 1, self._time)
        self._held, self._strengths = 0, None
        self._feeder.restart()

    def _advance(self, values: np.ndarray, times: list[Any] | None, results: list[StreamScore]) -> None:
        self._append(values)
        self._seen += len(values)
        self._time = None if times is None else times[-1]
        # Adapting and `calibrate` reach a running stream, and must do so wholly.
        if (parts := (self.scorer, self.scorer.checks, float(self.scorer.threshold))) != self._built_for:
            self._feeder.use(self._present_model())
            self._built_for = parts
        if len(values) == 1 and (score := self._feeder.idle_score(self._recent)) is not None:
            results.append(StreamScore(self._seen - 1, score, False))
            self.times.append(self._time)
            self._strengths = None
        elif fed := self._feeder.take(values):
            self._record(fed, times, results)
        if self._adapter:
            self._unreviewed.append(np.array(values, dtype=np.float64))
            if self._seen % self._adapter.interval == 0:
                self._review(self._adapter)

    def _record(self, fed: Fed, times: list[Any] | None, results: list[StreamScore]) -> None:
        threshold, origin = self._feeder.engine.threshold, self._seen - self._feeder.seen

        def time_of(row: int) -> Any:
            return None if times is None else times[row - self._seen]

        for row, score in zip((origin + fed.rows).tolist(), fed.steps.score.tolist(), strict=True):
            results.append(StreamScore(row, score, score > threshold))
            self.times.append(time_of(row))
        self._strengths = (fed.steps.strengths[-1] * fed.latches[-1]).max(0).tolist()
        is_timed = self._recorder.policy.min_rows and fed.latches.any()
        windows = shortest_windows(self._feeder.engine, fed.steps.view_scores) if is_timed else None
        for row, opened, closed in entries(fed, self._recorder.ledger, origin):
            end = self._held - (self._seen - 1 - row)
            recent = self._rows[max(0, end - self._kept) : end]
            at_step = None if windows is None else windows[:, np.searchsorted(fed.rows, row - origin)]
            self._recorder.observe(row, opened, closed, recent, time_of(row), at_step)

    def _append(self, values: np.ndarray) -> None:
        if self._held + len(values) > len(self._rows):
            recent = self._recent
            self._rows = np.empty((len(recent) + max(len(values), self._kept), values.shape[1]))
            self._rows[: len(recent)], self._held = recent, len(recent)
        self._rows[self._held : self._held + len(values)] = values
        self._held += len(values)

    def _review(self, adapter: Adapter) -> None:
        rows, self._unreviewed = np.concatenate(self._unreviewed), []
        with cpu_work():
            is_accepted = adapter.review(rows)
        if is_accepted:
            self._recorder.close(self._seen - 1, self._time, "accepted")
            self._feeder.release()
        self.scorer = adapter.scorer


def warn_frozen() -> None:
    warn_caller(
        "The export is a frozen copy of the present state: it does not adapt. Export again to renew it."
    )
