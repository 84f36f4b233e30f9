"""The whole method behind a scikit-learn interface."""

import inspect
import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from tada_torch._checks import check_alpha
from tada_torch._compat.detectors import DetectorUpgrade
from tada_torch.detection import _learning, _results
from tada_torch.detection._sklearn import SklearnTransformer
from tada_torch.detection._unused import warn_of_unused_parts, warn_of_unused_settings
from tada_torch.detection.explanation import Explanation
from tada_torch.detection.findings import Findings
from tada_torch.detection.fleet import Fleet, Work, score_machines
from tada_torch.detection.machines import Machines
from tada_torch.detection.stream import StreamScorer, warn_frozen
from tada_torch.fitting.adapting import memory_of
from tada_torch.fitting.inputs import Table, as_table, is_many
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.muting import muted
from tada_torch.fitting.schema import as_tables
from tada_torch.fitting.scoring import cpu_work
from tada_torch.fitting.thresholds import DEFAULT_ALPHA, warn_if_few
from tada_torch.io.models import build, describe, export_scorer, read_model_file, write_model_file
from tada_torch.nn import AtolLayer, Scorer, View
from tada_torch.nn.views.topology import DEFAULT_MIN_STD

__all__ = ["TadaDetector"]


class _ManyModelsError(ValueError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` and a notebook's display pass over it."""


class TadaDetector(DetectorUpgrade, SklearnTransformer):
    """Find the unusual rows of a multivariate series. The defaults are the paper's method; see `auto`.

    A series is an array, a tensor, a pandas, Polars or Arrow table, the result of `read_series`, or a path.
    NaN is a missing value. A list of series gives a list of results, and no window spans two of them, nor a
    long gap in time. A dict, a `groupby` or a `(machine, time)` index gives each machine its own model.

    Args:
        window: Rows in a window, a duration such as "10min", several such sizes, or "auto".
        stride: Rows or time from one window to the next; a tenth of the shortest window by default.
        views: "auto", or any of "topology", "forecast", "pairs", "level", "swing", "signals" and
            `View`s of your own.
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
        progress: Show a progress bar on long work, and one over the machines.
        n_jobs: How many machines to work on at once, as in joblib: -1 means one on each core.
        inputs: For `auto`: channels such as weather, load and set points. They explain the others, and are
            reported only if their sensor fails.
        running: A channel that is 0 while the machine is off, or a comparison such as "speed > 100". Other
            rows are not learned from, and score 0.

    >>> import numpy as np
    >>> series = np.random.default_rng(0).normal(size=(1000, 4))
    >>> TadaDetector.auto().fit(series).decision_function(series).shape
    (1000,)
    """

    _fitted: FittedModel | Fleet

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
        n_jobs: int | None = None,
        inputs: str | Sequence[str | int] | None = None,
        running: str | None = None,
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
        self.n_jobs = n_jobs
        self.inputs = inputs
        self.running = running

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if self._fleet:
            self._fleet.share_setting(name, value)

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

    @property
    def machines_(self) -> dict[Any, Any]:
        """Each machine's own detector, if the training data had machines."""
        if self._fleet is None:
            raise AttributeError("This detector was not fitted on machines.")
        return self._fleet

    @machines_.setter
    def machines_(self, detectors: dict[Any, Any]) -> None:
        self._fitted = Fleet(detectors)

    def summary(self) -> str:
        """The views, windows and stride that were chosen, in a line."""
        return self._checked_fitted.summary()

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn what is normal from one or several series, and set the thresholds. `y` is ignored."""
        self._learn(X, self._fit, "fit")
        return self

    def fit_predict(self, X: Any, y: None = None) -> Any:
        """Alarms for data that is also all there is to learn from.

        With `auto`, each block of the data is scored by a fit on the rest, and faults are left out of it.
        """
        return self._learn(X, self._fit_predict, "fit_predict")

    def calibrate(self, X_normal: Any, alpha: float | None = None, *, delta: float = 0.0) -> Self:
        """Set the thresholds from normal data that the detector was not fitted on.

        `alpha` defaults to the detector's. With `delta`, at most the share `alpha - delta` of these scores
        exceeds the threshold, which is the paper's conservative rule.

        With `auto`, or any forecast or pairs view, this also changes the values of `decision_function`, which
        keeps each row that does not alarm under the threshold. `window_scores` changes where a check fired.
        """
        alpha = next(rate for rate in (alpha, self.alpha, DEFAULT_ALPHA) if rate is not None)
        check_alpha(alpha, delta)
        return self._change(X_normal, self._calibrate, "calibrate", alpha=alpha, delta=delta)

    def update(self, X: Any) -> Self:
        """Take this stretch as normal too, without the old training data. What was normal stays so."""
        return self._change(X, self._update, "update")

    def decision_function(self, X: Any) -> Any:
        """A score for each row of the input, in its order. Higher is more anomalous."""
        return self._apply(X, _results.row_scores, by_row=True)

    def score_samples(self, X: Any) -> Any:
        """Minus `decision_function`: as in scikit-learn, lower is more anomalous."""
        return self._apply(X, _results.negated_row_scores, by_row=True)

    def predict(self, X: Any) -> Any:
        """1 for each row whose score is above `threshold_`, else 0."""
        return self._apply(X, _results.alarms, by_row=True)

    def window_scores(self, X: Any) -> Any:
        """A score for each window, as `scorer_` gives it. Window `i` starts at row `i * stride`."""
        return self._apply(X, _results.window_scores)

    def events(
        self,
        X: Any,
        *,
        merge_gap: int | str | None = None,
        min_strength: float | None = None,
        min_duration: int | str | None = None,
    ) -> Any:
        """The alarms in time order, as a DataFrame.

        `start`, `end` and `peak` are in the series' own timestamps, and again as `start_row`, `end_row`
        and `peak_row` of the series in time order; ends are included. `score` is the peak's, and `view`
        added most to it. `strength` is 1 at the threshold, and `rank` 1 is the strongest. The hundred
        strongest get the `channels` that moved and a `sentence`. Alarms at most `merge_gap` rows, or that
        much time, apart are one event. Events under `min_strength`, or shorter than `min_duration` in rows
        or time, are left out. A dead feed needs only the duration.
        """
        policy: Any = {"min_strength": min_strength, "min_duration": min_duration}
        return self._apply(X, partial(_results.events, merge_gap=merge_gap, **policy))

    def expected(self, X: Any) -> Any:
        """Each channel's expected value in each row, given the others, in the data's units. For `auto`.

        It is NaN for a channel that the others do not explain, and while the machine is off. A frame or a
        file gives a DataFrame.
        """
        return _results.indexed_like(X, self._apply(X, _results.expected, by_row=True), self.channels_)

    def explain(self, X: Any, event: Any = None) -> Explanation:
        """Name the channels, channel pairs and centres behind an event in one series.

        `event` is a row of `events` or a pair `(start_row, end_row)`. The default is the event with the
        highest score, or the highest peak if there is no event.
        """
        return _results.explanation(self.findings(X), event)

    def stream(
        self, *, min_strength: float | None = None, min_duration: int | str | None = None
    ) -> StreamScorer:
        """A scorer for rows as they arrive. It announces an event when that first meets both minimums."""
        self.check_threshold()
        stream = StreamScorer.of_model(self._model, memory_of(self.adapt, self._model))
        return stream.set_policy(min_strength, min_duration)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted detector to one file, which holds no code."""
        params = {name: describe(value, name) for name, value in self._params.items()}
        if isinstance(self.views, list | tuple):
            params["views"] = [describe(view, "views", origin) for origin, view in enumerate(self.views)]
        header, tensors = self._checked_fitted.to_plain()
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
        atol: AtolLayer | None = None,
        views: Sequence[View] = (),
    ) -> Self:
        """Read a saved detector. Pass again any views, graph, layer, head or encoder that you wrote yourself.

        Each may also be a list, in the order in which the detector had them. They are copied, not changed.
        """
        parts = {"graph": graph, "head": head, "encoder": encoder, "atol": atol, "views": views}
        with read_model_file(path) as (header, tensors):
            detector = cls(**{name: build(value, parts) for name, value in header["params"].items()})
            if "machines" in header:
                detector._fitted = Fleet.from_plain(detector, header, tensors, parts)
            else:
                detector._fitted = FittedModel.from_plain(header, tensors, parts)
        warn_of_unused_parts(header, parts)
        return detector

    @cpu_work()
    def export(self, path: str | os.PathLike[str], *, stream: bool = False) -> None:
        """Write the scorer, persistence included, as TorchScript, or as ONNX if `path` ends in `.onnx`.

        With `stream`, write a monitor instead, which takes one row at a time. See docs/deployment.md.
        """
        if stream:
            self.stream().export(path, stream=True)
            return
        self.check_threshold()
        export_scorer(self.scorer_, path, self._model.schema.facts())
        if self.adapt:
            warn_frozen()

    # The methods below serve the package's other parts, not its users.

    @classmethod
    def from_model(cls, model: FittedModel, **params: Any) -> Self:
        detector = cls(**params)
        detector._fitted = model
        return detector

    def for_machine(self, name: Any) -> "TadaDetector":
        """A machine's own detector, or the one that serves all."""
        return self._fleet.detector_of(name) if self._fleet else self

    def mute(self, channels: Sequence[str]) -> None:
        """For scoring and streams alone: an export would still read these channels."""
        for detector in self._fleet.values() if self._fleet else [self]:
            detector._fitted = muted(detector._model, channels)

    def reader_options(self, **given: Any) -> dict[str, Any]:
        """The options that read further files as the training data was read."""
        return self._any_model.schema.reader_options(**given)

    def machines_in(self, X: Any) -> Machines | None:
        """The machines in data that is to be scored, if it has any."""
        return Machines.of(X, {"absent_ok": True} | self._any_model.schema.kept)

    @cpu_work()
    def findings(self, X: Any, merge_gap: int | str | None = None) -> Findings:
        """Scores and events of one series, from one pass over it."""
        model = self._model
        return Findings.of(model, model.table(X), merge_gap, memory_of(self.adapt, model), self.progress)

    @cpu_work()
    def scan(self, X: Any) -> Findings:
        """Fit on one series that may hold faults, and score it."""
        return self._scan([as_table(X)])[0]

    def check_threshold(self) -> None:
        """Warn, once, if too little data stands behind the threshold."""
        model = self._model
        calibration = model.calibration
        if math.isnan(calibration.row_threshold):
            raise ValueError("This model's threshold is NaN, so it could never alarm. Train it again.")
        if not model.warned:
            model.warned = True
            warn_if_few(
                calibration.independent_windows,
                calibration.alpha,
                model.recipe.independent_rows(model.scorer),
            )

    # Every call goes through one of these three, which hand data with machines to the fleet.
    # There, each machine's detector is called by the public `method`, which a subclass may have replaced.

    def _learn(self, X: Any, work: Callable[[Any], Any], method: str) -> Any:
        if machines := Machines.of(X, {}):
            self._fitted, results = Fleet.learn(self, machines, method)
            return machines.gather(results, by_row=method == "fit_predict")
        return work(X)

    def _change(self, X: Any, work: Callable[..., None], method: str, **options: Any) -> Self:
        if self._fleet and (machines := self.machines_in(X)):
            self._fleet.change(self, machines, method, options)
        else:
            work(X, **options)
        return self

    def _apply(self, X: Any, work: Work, by_row: bool = False) -> Any:
        for_each_series = partial(_results.for_each_series, work)
        if machines := self.machines_in(X):
            return machines.gather(score_machines(self, machines, for_each_series), by_row)
        return for_each_series(self, X)

    # The work for one model.

    @cpu_work()
    def _fit(self, X: Any) -> None:
        self._check_settings()
        model = _learning.fitted(self._params, as_tables(X))
        memory_of(self.adapt, model)  # To refuse a wrong one now.
        self._fitted = model
        if self.alpha is not None:
            self.check_threshold()

    @cpu_work()
    def _fit_predict(self, X: Any) -> Any:
        alarms = [_results.alarms_of(found) for found in self._scan(as_tables(X))]
        self.check_threshold()
        return alarms if is_many(X) else alarms[0]

    def _scan(self, tables: list[Table]) -> list[Findings]:
        if self.adapt:
            self._fit([_learning.opening_of(self._params, table) for table in tables])
            return [self.findings(table) for table in tables]
        self._check_settings()
        self._fitted, scored = _learning.scanned(self._params, tables)
        return [Findings.of_scores(self._model, table, rows) for table, rows in scored]

    @cpu_work()
    def _calibrate(self, X: Any, alpha: float, delta: float) -> None:
        _learning.recalibrate(self._model, self._params, as_tables(X, self._model.schema), alpha, delta)
        self.check_threshold()

    @cpu_work()
    def _update(self, X: Any) -> None:
        self._fitted = _learning.updated(self._model, self._params, as_tables(X, self._model.schema))

    def _check_settings(self) -> None:
        check_alpha(DEFAULT_ALPHA if self.alpha is None else self.alpha)
        defaults = {name: value.default for name, value in inspect.signature(TadaDetector).parameters.items()}
        warn_of_unused_settings(self._params, defaults)

    @property
    def _params(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    @property
    def _checked_fitted(self) -> FittedModel | Fleet:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This TadaDetector is not fitted. Call fit, or use TadaDetector.load.")
        return self._fitted

    @property
    def _fleet(self) -> Fleet | None:
        fitted = getattr(self, "_fitted", None)
        return fitted if isinstance(fitted, Fleet) else None

    @property
    def _model(self) -> FittedModel:
        fitted = self._checked_fitted
        if isinstance(fitted, Fleet):
            raise _ManyModelsError(
                "This detector holds one model for each machine. Give it data by machine, or take one, as in "
                f"detector.machines_[{next(iter(fitted))!r}] (--machine on the command line)."
            )
        return fitted

    @property
    def _any_model(self) -> FittedModel:
        """For what all the machines have in common."""
        return next(iter(self._fleet.values()))._model if self._fleet else self._model
