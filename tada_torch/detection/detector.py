"""The whole method behind a scikit-learn interface."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch.detection._adaptive import AdaptivePass
from tada_torch.detection._estimator import Estimator
from tada_torch.detection.events import middle_of_peak
from tada_torch.detection.explanation import Explanation
from tada_torch.detection.findings import Findings
from tada_torch.detection.fleet import Fleet
from tada_torch.detection.stream import StreamScorer, warn_frozen
from tada_torch.fitting import scoring
from tada_torch.fitting.adapting import memory_of, with_state
from tada_torch.fitting.assembly import in_rows
from tada_torch.fitting.calibration import alarm_window, independent_rows, normal_scores
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.order import fit_alone, fit_model, unbroken
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.fitting.tables import Table, as_table, as_tables, is_many, long_pieces
from tada_torch.fitting.thresholds import DEFAULT_ALPHA, check_alpha, warn_if_few
from tada_torch.io.models import build, describe, export_scorer, read_model_file, write_model_file
from tada_torch.nn import Scorer, View
from tada_torch.nn.views.layout import Shared
from tada_torch.nn.views.topology import DEFAULT_MIN_STD

__all__ = ["TadaDetector"]


class TadaDetector(Estimator):
    """Find the unusual rows of a multivariate series. The defaults are the paper's method; see `auto`.

    A series is an array, a tensor, a pandas, Polars or Arrow table, the result of `read_series`, or a path.
    NaN is a missing value. A list of series gives a list of results, and no window spans two of them, nor a
    long gap in time. A dict, a `groupby` or a `(machine, time)` index gives each machine its own model.

    Args:
        window: Rows in a window, a duration such as "10min", several such sizes, or "auto".
        stride: Rows or time from one window to the next; a tenth of the shortest window by default.
        views: "auto", or any of "topology", "forecast", "pairs", "level", "swing" and `View`s of your own.
        graph: "correlation", "absolute", "spearman", "prewhitened", a `CoherenceGraph`, or any function
            from windows `[B, W, D]` to distances `[B, D, D]`.
        max_dim: Highest homology dimension.
        n_centers, kernel, weighting, lloyd, restarts: As for `AtolLayer`.
        extremes: Also score a channel that leaves all others, or joins one, by far more than is normal.
            False gives the paper's score alone, which barely sees that.
        contamination: Share of the training data that may be anomalous.
        min_std: Least standard deviation of an ATOL feature, in diagram points. A higher one plays down
            centres that are seldom hit, such as those of loops among few channels (see docs/accuracy.md).
        alpha: False alarm rate. None means 0.01, and puts off any `FewWindowsWarning` until a threshold
            is used.
        reversal: A row gets the "mean" or the "sum" of the scores of the windows that cover it.
        adapt: Follow drift, and take a lasting change as the new normal. True, or the rows or time to
            remember. See docs/monitoring.md.
        random_state: Seed, or None for a fresh one.
        progress: Show a progress bar on long work.

    >>> series = np.random.default_rng(0).normal(size=(1000, 4))
    >>> TadaDetector.auto().fit(series).decision_function(series).shape
    (1000,)
    """

    # For pickles of formats 1 and 2, which lack them.
    min_std = DEFAULT_MIN_STD
    adapt: bool | int | str = False
    _trusted_rows: bytes | None = None  # stands for the training data, if that would be better scanned

    def __init__(
        self,
        window: int | str | Sequence[int | str] = 100,
        stride: int | str | None = None,
        *,
        views: str | View | Sequence[str | View] = ("topology",),
        graph: str | Callable[[Tensor], Tensor] = "correlation",
        max_dim: int = 1,
        n_centers: int = 5,
        kernel: str = "gaussian",
        weighting: str = "constant",
        lloyd: str = "batch",
        restarts: int = 10,
        extremes: bool = True,
        contamination: float = 0.1,
        min_std: float = DEFAULT_MIN_STD,
        alpha: float | None = None,
        reversal: str = "mean",
        adapt: bool | int | str = False,
        random_state: int | None = 0,
        progress: bool = False,
    ) -> None:
        self.window = window
        self.stride = stride
        self.views = views
        self.graph = graph
        self.max_dim = max_dim
        self.n_centers = n_centers
        self.kernel = kernel
        self.weighting = weighting
        self.lloyd = lloyd
        self.restarts = restarts
        self.extremes = extremes
        self.contamination = contamination
        self.min_std = min_std
        self.alpha = alpha
        self.reversal = reversal
        self.adapt = adapt
        self.random_state = random_state
        self.progress = progress

    @classmethod
    def auto(cls, **settings: Any) -> Self:
        """A detector that chooses its views and windows from the training data. Start with this one."""
        return cls(**{"window": "auto", "views": "auto", **settings})

    @property
    def scorer_(self) -> Scorer:
        """The fitted module from raw windows `[B, W, D]` to scores `[B]`."""
        return self._model.scorer

    @property
    def channels_(self) -> list[str]:
        """Channel names in the order that the scorer expects; "0", "1", ... if the data had none."""
        return list(self._any_model.scorer.channels)

    @property
    def threshold_(self) -> float:
        """The threshold for `decision_function`."""
        return self._model.calibration.row_threshold

    @property
    def window_threshold_(self) -> float:
        """The threshold for `window_scores`, streams and exports."""
        return float(self.scorer_.threshold)

    def summary(self) -> str:
        """The views, windows and stride that were chosen, in a line."""
        if machines := vars(self).get("machines_"):
            return "\n".join(f"{name}: {own.summary()}" for name, own in machines.items())
        return self._model.summary()

    @cpu_work()
    def fit(self, X: Any, y: None = None) -> Self:
        """Learn what is normal from one or several series, and set the thresholds. `y` is ignored."""
        check_alpha(DEFAULT_ALPHA if self.alpha is None else self.alpha)
        if fleet := Fleet.of(X, {}):
            self.machines_ = fleet.fit_each(lambda own: type(self)(**self._params).fit(own), self.progress)
            self.__dict__.pop("_fitted", None)
            return self
        tables = as_tables(X)
        self._fitted = fit_model(self._params, tables, self._shared())
        self._trusted_rows = tables[0].fingerprint() if self._fitted.scorer.logarithmic else None
        self.__dict__.pop("machines_", None)
        memory_of(self.adapt, self._fitted)  # To refuse a wrong one now.
        if self.alpha is not None:
            self.check_threshold()
        return self

    @cpu_work()
    def calibrate(self, X_normal: Any, alpha: float | None = None, *, delta: float = 0.0) -> Self:
        """Set the thresholds from normal data that the detector was not fitted on.

        `alpha` defaults to the detector's. With `delta`, at most the share `alpha - delta` of these scores
        exceeds the threshold, which is the paper's conservative rule.
        """
        alpha = next(rate for rate in (alpha, self.alpha, DEFAULT_ALPHA) if rate is not None)
        check_alpha(alpha, delta)
        if "machines_" in vars(self) and (fleet := Fleet.of(X_normal, {})):
            for name, data in fleet.machines.items():
                self.for_machine(name).calibrate(data, alpha, delta=delta)
            return self
        model, scorer = self._model, on_cpu(self.scorer_)
        series = unbroken(as_tables(X_normal, model.reading), scorer.window)
        layouts = scoring.layouts_of(scorer, series, self._shared())
        scores = scoring.view_scores(scorer, layouts)
        none = [np.zeros(len(own), dtype=bool) for own in scores]
        model.calibrate(normal_scores(scorer, layouts, scores, none, self.reversal), alpha, delta)
        model.warned = False
        self.check_threshold()
        return self

    @cpu_work()
    def update(self, X: Any) -> Self:
        """Take this stretch as normal too, without the old training data. What was normal stays so."""
        if "machines_" in vars(self) and (fleet := Fleet.of(X, {})):
            for name, data in fleet.machines.items():
                self.for_machine(name).update(data)
            return self
        model = self._model
        scorer = with_state(
            on_cpu(model.scorer), unbroken(as_tables(X, model.reading), alarm_window(model.scorer))
        )
        self._fitted = replace(model, scorer=scorer)
        return self

    def decision_function(self, X: Any) -> Any:
        """A score for each row of the input, in its order. Higher is more anomalous."""
        return self._each(X, lambda own, table: table.to_source(own.findings(table).scores), by_row=True)

    def score_samples(self, X: Any) -> Any:
        """Minus `decision_function`: as in scikit-learn, lower is more anomalous."""
        return self._each(X, lambda own, table: -own.decision_function(table), by_row=True)

    def predict(self, X: Any) -> Any:
        """1 for each row whose score is above `threshold_`, else 0."""

        def alarms(own: TadaDetector, table: Table) -> np.ndarray:
            own.check_threshold()
            return table.to_source(own.findings(table).alarms.astype(np.int64), 0)

        return self._each(X, alarms, by_row=True)

    def fit_predict(self, X: Any, y: None = None) -> Any:
        """Alarms for data that is also all there is to learn from.

        With `auto`, each block of one series is scored by a fit on the rest, and faults are left out of it.
        """
        if is_many(X) or Fleet.of(X, {}):
            return self.fit(X).predict(X)
        found = self.scan(X)
        self.check_threshold()
        return found.table.to_source(found.alarms.astype(np.int64), 0)

    def window_scores(self, X: Any) -> Any:
        """A score for each window, as `scorer_` gives it. Window `i` starts at row `i * stride`."""

        def scores(own: TadaDetector, table: Table) -> np.ndarray:
            if memory := memory_of(own.adapt, own._model):
                return AdaptivePass(own._model, table, memory, own._shared()).window_scores()
            scorer = on_cpu(own.scorer_)
            stretches = unbroken([table], scorer.window)
            return np.concatenate([scoring.window_scores(scorer, rows, own._shared()) for rows in stretches])

        return self._each(X, scores)

    def transform(self, X: Any) -> Any:
        """The ATOL features of each window, `[n_windows, F]`, for use in other models."""

        def features(own: TadaDetector, table: Table) -> Any:
            scorer = on_cpu(own.scorer_)
            pieces = long_pieces(table, scorer.window)
            found = [scoring.features(scorer, table.values[a:b], own._shared()) for a, b in pieces]
            ends = [np.arange(start + scorer.window - 1, stop, scorer.stride) for start, stop in pieces]
            return own._as_output(np.concatenate(found), table, np.concatenate(ends))

        return self._each(X, features)

    def fit_transform(self, X: Any, y: None = None) -> Any:
        return self.fit(X).transform(X)

    def events(self, X: Any, *, merge_gap: int | str | None = None) -> Any:
        """The alarms in time order, as a DataFrame.

        `start`, `end` and `peak` are in the series' own timestamps, and again as `start_row`, `end_row`
        and `peak_row` of the series in time order; ends are included. `score` is the peak's, and `view`
        added most to it. `strength` is 1 at the threshold, and `rank` 1 is the strongest. The hundred
        strongest get the `channels` that moved and a `sentence`. Alarms at most `merge_gap` rows, or that
        much time, apart are one event.
        """

        def events(own: TadaDetector, table: Table) -> Any:
            own.check_threshold()
            if own._trusted_rows is not None and own._trusted_rows == table.fingerprint():
                warnings.warn(
                    "This is the data that fit took as normal, so faults in it may have been learned. To "
                    "find them, call fit_predict in place of fit.",
                    stacklevel=2,
                )
            return own.findings(table, merge_gap).events

        return self._each(X, events)

    def explain(self, X: Any, event: Any = None) -> Explanation:
        """Name the channels, channel pairs and centres behind an event in one series.

        `event` is a row of `events` or a pair `(start_row, end_row)`. The default is the event with the
        highest score, or the highest peak if there is no event.
        """
        found = self.findings(X)
        if event is None:
            events, peak = found.bare_events, middle_of_peak(found.scores)
            event = events.iloc[int(events["rank"].argmin())] if len(events) else (peak, peak)
        rows = (event.start_row, event.end_row) if hasattr(event, "start_row") else event
        if (
            np.shape(rows) != (2,)
            or np.asarray(rows).dtype.kind not in "iuf"
            or not 0 <= rows[0] <= rows[1] < len(found.table.values)
        ):
            length = len(found.table.values)
            raise ValueError(f"event must be a row of events() or two row numbers below {length}.")
        return found.explain(*rows)

    def stream(self) -> StreamScorer:
        """A scorer for rows as they arrive."""
        self.check_threshold()
        return StreamScorer.of_model(self._model, memory_of(self.adapt, self._model))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted detector to one file, which holds no code."""
        params = {name: describe(value, name) for name, value in self._params.items()}
        if machines := vars(self).get("machines_"):
            header, tensors = FittedModel.many_to_plain({name: own._model for name, own in machines.items()})
        else:
            header, tensors = self._model.to_plain()
        write_model_file(path, {**header, "params": params}, tensors)

    @classmethod
    @cpu_work()
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        graph: Callable[[Tensor], Tensor] | None = None,
        head: nn.Module | None = None,
        encoder: nn.Module | None = None,
        views: Sequence[View] = (),
    ) -> Self:
        """Read a saved detector. If it used views, a graph, head or encoder of your own, pass them again."""
        own = {"graph": graph, "head": head, "encoder": encoder, "views": views}
        with read_model_file(path) as (header, tensors):
            params = {name: build(value, own) for name, value in header["params"].items()}
            if "machines" not in header:
                return cls.from_model(FittedModel.from_plain(header, tensors, own), **params)
            models = FittedModel.many_from_plain(header, tensors, own)
        detector = cls(**params)
        detector.machines_ = {name: cls.from_model(model, **params) for name, model in models.items()}
        return detector

    @cpu_work()
    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the scorer, persistence included, as TorchScript, or as ONNX if `path` ends in `.onnx`."""
        self.check_threshold()
        export_scorer(self.scorer_, path)
        if self.adapt:
            warn_frozen()

    # The methods below serve the package's other parts, not its users.

    @classmethod
    def from_model(cls, model: FittedModel, **params: Any) -> Self:
        detector = cls(**params)
        detector._fitted = model
        return detector

    def reader_options(self, **given: Any) -> dict[str, Any]:
        """The options that read further files as the training data was read."""
        return self._any_model.reading.reader_options(**given)

    @cpu_work()
    def findings(self, X: Any, merge_gap: int | str | None = None) -> Findings:
        """Scores and events of one series, from one pass over it."""
        model = self._model
        table, gap = model.reading.table(X), in_rows("merge_gap", merge_gap, model.period)
        gap = model.merge_gap if gap is None else whole_number("merge_gap", gap, 0)
        if memory := memory_of(self.adapt, model):
            adaptive = AdaptivePass(model, table, memory, self._shared())
            return Findings(model, table, gap, adaptive.row_scores, adaptive)
        return Findings(model, table, gap, lambda: model.row_scores(table, self._shared()))

    @cpu_work()
    def scan(self, X: Any) -> Findings:
        """Fit on one series that may hold faults, and score it."""
        check_alpha(DEFAULT_ALPHA if self.alpha is None else self.alpha)
        table = as_table(X)
        if self.adapt:
            # An adapting detector may use earlier rows only, so it starts from the first of them.
            return self.fit(table.head(min(max(len(table.values) // 4, 400), 4000))).findings(table)
        self._fitted, scores = fit_alone(self._params, table, self._shared())
        self._trusted_rows = None
        self.__dict__.pop("machines_", None)
        return Findings(self._fitted, table, self._fitted.merge_gap, lambda: scores)

    def check_threshold(self) -> None:
        """Warn, once, if too little data stands behind the threshold."""
        model = self._model
        if math.isnan(model.calibration.row_threshold):
            raise ValueError("This model's threshold is NaN, so it could never alarm. Train it again.")
        if not model.warned:
            model.warned = True
            warn_if_few(
                model.calibration.independent_windows, model.calibration.alpha, independent_rows(model.scorer)
            )

    @property
    def _params(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    def _shared(self) -> Shared:
        return Shared(progress=self.progress)
