"""The base of the detector: its fitted state, the forms its input takes, and scikit-learn's habits."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError

from tada_torch.detection.fleet import Fleet
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import cpu_work
from tada_torch.fitting.tables import Table, is_many, naming, series_name


class Estimator(TransformerMixin, BaseEstimator):
    _fitted: FittedModel
    machines_: dict[Any, Self]

    @property
    def n_features_in_(self) -> int:
        return self._any_model.scorer.n_channels

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The channel names, if the training data had any."""
        if not self._any_model.named:
            raise AttributeError("The training data had no channel names.")
        return np.array(self._any_model.scorer.channels, dtype=object)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names for the columns of `transform`, such as `topology100_h1_2` for the third loop centre."""
        model = self._any_model
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(f"input_features should have length equal to {self.n_features_in_}.")
            if model.named and list(input_features) != model.scorer.channels:
                raise ValueError("input_features is not equal to feature_names_in_.")
        views = [view.original() for view in model.scorer.each_view()]
        return np.array(
            [f"{v.name}{v.window}_{name}" for v in views for name in v.feature_names()], dtype=object
        )

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self) or "machines_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def for_machine(self, name: Any) -> Self:
        """A machine's own detector, or the one that serves all."""
        if "machines_" not in vars(self):
            return self
        found = {str(key): own for key, own in self.machines_.items()}.get(str(name))
        if found is None:
            known = ", ".join(map(str, list(self.machines_)[:8]))
            raise ValueError(f"There is no model for {name!r}, only for {known}. Fit on its data too.")
        return found

    @cpu_work()
    def _each(self, data: Any, work: Callable[[Self, Table], Any], by_row: bool = False) -> Any:
        """`work` for one series, for each of a list, or for each machine."""
        if fleet := Fleet.of(data, {"absent_ok": True} | self._any_model.reading.kept):
            results = {}
            for name, own in fleet.machines.items():
                with naming(f"Machine {name!r}"):
                    results[name] = self.for_machine(name)._each(own, work)
            return fleet.gather(results, len(data) if by_row and fleet.is_one_table else None)
        if not is_many(data):
            return work(self, self._model.reading.table(data))
        in_order = []
        for index, one in enumerate(data):
            with naming(series_name(one, index)):
                in_order.append(work(self, self._model.reading.table(one)))
        return in_order

    @property
    def _model(self) -> FittedModel:
        if machines := vars(self).get("machines_"):
            raise ValueError(
                "This detector holds one model for each machine. Give it data by machine, or take one, as in "
                f"detector.machines_[{next(iter(machines))!r}] (--machine on the command line)."
            )
        return self._any_model

    @property
    def _any_model(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This TadaDetector is not fitted. Call fit, or use TadaDetector.load.")
        return next(iter(vars(self).get("machines_", {"": self}).values()))._fitted

    def _as_output(self, features: np.ndarray, table: Table, last_rows: np.ndarray) -> Any:
        """With `set_output`, a frame indexed by each window's last row. The input's index is longer."""
        chosen = getattr(self, "_sklearn_output_config", {})
        if chosen.get("transform", get_config()["transform_output"]) == "default":
            return features
        index = last_rows if table.times is None else table.times[last_rows]
        return pd.DataFrame(features, index, self.get_feature_names_out())
