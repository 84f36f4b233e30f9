"""The whole method behind a scikit-learn interface."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch.detection.events import find_events, middle_of_peak
from tada_torch.detection.explanation import Explanation, explain_rows
from tada_torch.detection.stream import StreamScorer
from tada_torch.fitting import scoring
from tada_torch.fitting.assembly import assemble
from tada_torch.fitting.calibration import normal_scores, training_anomalies
from tada_torch.fitting.folds import fit_view
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import cpu_work, layouts_of, on_cpu
from tada_torch.fitting.tables import Table, aligned, as_table, as_tables, is_many
from tada_torch.fitting.thresholds import DEFAULT_ALPHA, check_alpha, warn_if_few
from tada_torch.io.models import build, describe, export_scorer, read_model_file, write_model_file
from tada_torch.nn import Scorer, View
from tada_torch.nn.views.layout import Shared
from tada_torch.nn.views.topology import DEFAULT_MIN_STD
from tada_torch.topology.windows import count_windows

__all__ = ["TadaDetector"]


class TadaDetector(BaseEstimator):
    """Find the rows of a multivariate series where the dependence between its channels is unusual.

    A series is an array, tensor or DataFrame `[rows, channels]`, the result of `read_series`, or a path.
    NaN is a missing value. A list of series gives a list of results, and no window spans two of them.

    Args:
        window: Rows in a window, or several such sizes.
        stride: Rows from one window to the next; a tenth of the shortest window by default.
        views: Any of "topology", "level" (offsets, noise, spikes) and "swing" (a channel that moves much
            more or much less than usual).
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
        random_state: Seed, or None for a fresh one.
        progress: Show a progress bar on long work.

    >>> series = np.random.default_rng(0).normal(size=(1000, 4))
    >>> TadaDetector(window=50).fit(series).decision_function(series).shape
    (1000,)
    """

    min_std = DEFAULT_MIN_STD  # For a pickle from version 0.1, which has none of its own.

    def __init__(
        self,
        window: int | str | Sequence[int | str] = 100,
        stride: int | None = None,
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
        return list(self.scorer_.channels)

    @property
    def n_features_in_(self) -> int:
        return self.scorer_.n_channels

    @property
    def threshold_(self) -> float:
        """The threshold for `decision_function`."""
        return self._model.calibration.row_threshold

    @property
    def window_threshold_(self) -> float:
        """The threshold for `window_scores`, streams and exports."""
        return float(self.scorer_.threshold)

    @cpu_work()
    def fit(self, X: Any, y: None = None) -> Self:
        """Learn what is normal from one or several series, and set the thresholds. `y` is ignored."""
        alpha = DEFAULT_ALPHA if self.alpha is None else self.alpha
        check_alpha(alpha)
        tables = as_tables(X)
        scorer = assemble(self.get_params(deep=False), tables[0].channels, [table.values for table in tables])
        for index, table in enumerate(tables):
            name = "The series" if len(tables) == 1 else f"Series {index}"
            count_windows(len(table.values), scorer.window, scorer.stride, name)
        layouts = layouts_of(scorer, [table.values for table in tables], self._shared())
        scores = [fit_view(view, layout) for view, layout in zip(scorer.each_view(), layouts, strict=True)]
        ignored = training_anomalies(layouts, scores, self.contamination)
        named = tables[0].names is not None
        self._fitted = FittedModel.complete(scorer, named, layouts, scores, ignored, alpha, self.reversal)
        if self.alpha is not None:
            self._warn_if_few()
        return self

    @cpu_work()
    def calibrate(self, X_normal: Any, alpha: float | None = None, *, delta: float = 0.0) -> Self:
        """Set the thresholds from normal data that the detector was not fitted on.

        `alpha` defaults to the detector's. With `delta`, at most the share `alpha - delta` of these scores
        exceeds the threshold, which is the paper's conservative rule.
        """
        alpha = next(rate for rate in (alpha, self.alpha, DEFAULT_ALPHA) if rate is not None)
        check_alpha(alpha, delta)
        series = [self._table(data).values for data in (X_normal if is_many(X_normal) else [X_normal])]
        scorer = on_cpu(self.scorer_)
        layouts = layouts_of(scorer, series, self._shared())
        scores = scoring.view_scores(scorer, layouts)
        none = [np.zeros(len(own), dtype=bool) for own in scores]
        self._model.calibrate(normal_scores(scorer, layouts, scores, none, self.reversal), alpha, delta)
        self._warn_if_few(always=True)
        return self

    def decision_function(self, X: Any) -> Any:
        """A score for each row, `[L]`. Higher is more anomalous."""
        return self._each(X, lambda table: np.sum(list(self._row_parts(table).values()), axis=0))

    def predict(self, X: Any) -> Any:
        """1 for each row whose score is above `threshold_`, else 0."""
        self._warn_if_few()
        return self._each(X, lambda table: (self.decision_function(table) > self.threshold_).astype(np.int64))

    def window_scores(self, X: Any) -> Any:
        """A score for each window, as `scorer_` gives it. Window `i` starts at row `i * stride`."""
        scorer = on_cpu(self.scorer_)
        return self._each(X, lambda table: scoring.window_scores(scorer, table.values, self._shared()))

    def transform(self, X: Any) -> Any:
        """The ATOL features of each window, `[n_windows, F]`, for use in other models."""

        def features(table: Table) -> np.ndarray:
            scorer = on_cpu(self.scorer_)
            layouts = scoring.trailing_layouts(scorer, table.values, self._shared())
            parts = [
                np.concatenate([view.features_of(part).numpy() for part in view.summarise_series(layout)])
                for view, layout in zip(scorer.each_view(), layouts, strict=True)
            ]
            if not any(part.size for part in parts):
                raise ValueError("Only the topology view has features. Add 'topology' to views.")
            return np.concatenate(parts, axis=1)

        return self._each(X, features)

    def fit_transform(self, X: Any, y: None = None) -> Any:
        return self.fit(X).transform(X)

    def events(self, X: Any, *, merge_gap: int | None = None) -> Any:
        """The alarms in time order, as a DataFrame.

        `start`, `end` and `peak` are in the series' own timestamps, and again as `start_row`, `end_row`
        and `peak_row`; ends are included. `score` is the peak's, and `view` added most to it. Alarms at most
        `merge_gap` rows apart, by default half a window, are one event.
        """
        self._warn_if_few()
        return self._each(X, lambda table: self._events(self._row_parts(table), table.times, merge_gap))

    @cpu_work()
    def explain(self, X: Any, event: Any = None) -> Explanation:
        """Name the centres, channels and channel pairs behind an event in one series.

        `event` is a row of `events` or a pair `(start_row, end_row)`. The default is the event with the
        highest score, or the highest peak if there is no event.
        """
        table = self._table(X)
        if event is None:
            parts = self._row_parts(table)
            events = self._events(parts, None, None)
            peak = middle_of_peak(np.sum(list(parts.values()), axis=0))
            event = events.iloc[int(events["score"].argmax())] if len(events) else (peak, peak)
        rows = (event.start_row, event.end_row) if hasattr(event, "start_row") else event
        if (
            np.shape(rows) != (2,)
            or np.asarray(rows).dtype.kind not in "iuf"
            or not 0 <= rows[0] <= rows[1] < len(table.values)
        ):
            raise ValueError(f"event must be a row of events() or two row numbers below {len(table.values)}.")
        return explain_rows(on_cpu(self.scorer_), self._model.baselines, table, int(rows[0]), int(rows[1]))

    def stream(self) -> StreamScorer:
        """A scorer for rows as they arrive."""
        self._warn_if_few()
        return StreamScorer(self.scorer_, self._model.named)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted detector to one file, which holds no code."""
        header, tensors = self._model.to_plain()
        params = {name: describe(value, name) for name, value in self.get_params(deep=False).items()}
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
            return cls.from_model(FittedModel.from_plain(header, tensors, own), **params)

    @classmethod
    def from_model(cls, model: FittedModel, **params: Any) -> Self:
        """A detector round a model that is fitted already. For the package's own use."""
        detector = cls(**params)
        detector._fitted = model
        return detector

    @cpu_work()
    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the scorer, persistence included, as TorchScript, or as ONNX if `path` ends in `.onnx`."""
        self._warn_if_few()
        export_scorer(self.scorer_, path)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    @property
    def _model(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This TadaDetector is not fitted. Call fit, or use TadaDetector.load.")
        return self._fitted

    def _warn_if_few(self, always: bool = False) -> None:
        model = self._model
        if math.isnan(model.calibration.row_threshold):
            raise ValueError("This model's threshold is NaN, so it could never alarm. Train it again.")
        if always or not model.warned:
            warn_if_few(model.calibration.independent_windows, model.calibration.alpha, model.scorer.window)
            model.warned = True

    def _table(self, data: Any) -> Table:
        scorer = self.scorer_
        table = aligned(as_table(data), scorer.channels, self._model.named)
        count_windows(len(table.values), scorer.window, scorer.stride)
        return table

    @cpu_work()
    def _each(self, data: Any, work: Callable[[Table], Any]) -> Any:
        return [work(self._table(one)) for one in data] if is_many(data) else work(self._table(data))

    def _shared(self) -> Shared:
        return Shared(progress=self.progress)

    @cpu_work()
    def _row_parts(self, table: Table) -> dict[str, np.ndarray]:
        scorer = on_cpu(self.scorer_)
        layouts = layouts_of(scorer, [table.values], self._shared())
        scores = scoring.view_scores(scorer, layouts)
        return scoring.row_parts(scorer, layouts, scores, self._model.calibration.reversal)[0]

    def _events(
        self, parts: dict[str, np.ndarray], times: pd.Index | None, merge_gap: int | None
    ) -> pd.DataFrame:
        gap = self.scorer_.window // 2 if merge_gap is None else whole_number("merge_gap", merge_gap, 0)
        return find_events(parts, self.threshold_, times, gap)
