"""What scikit-learn expects of a transformer: the names of its inputs and outputs, and its tags."""

from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin

from tada_torch._checks import one_of
from tada_torch.detection import _results
from tada_torch.fitting.inputs import Table
from tada_torch.fitting.model import FittedModel
from tada_torch.nn.views.abilities import feature_names
from tada_torch.nn.views.either import original


class _Transforms:
    """Apart from scikit-learn's classes, which would wrap the results for several series as one frame."""

    def transform(self: Any, X: Any) -> Any:
        """The ATOL features of each window, `[n_windows, F]`, for use in other models."""
        chosen = getattr(self, "_sklearn_output_config", {})
        return self._apply(X, partial(_features, chosen.get("transform", get_config()["transform_output"])))

    def fit_transform(self: Any, X: Any, y: None = None) -> Any:
        return self.fit(X).transform(X)


def _features(output: str, detector: Any, table: Table) -> Any:
    """With `set_output`, a frame. In pandas it is indexed by each window's last row."""
    features, last_rows = _results.features(detector, table)
    if one_of("transform_output", output, ("default", "pandas", "polars")) == "default":
        return features
    names = detector.get_feature_names_out()
    if output == "polars":
        return import_module("polars").DataFrame(features, schema=list(names), orient="row")
    return pd.DataFrame(features, last_rows if table.times is None else table.times[last_rows], names)


class SklearnTransformer(_Transforms, TransformerMixin, BaseEstimator):
    @property
    def _any_model(self) -> FittedModel:
        raise NotImplementedError

    @property
    def n_features_in_(self) -> int:
        return self._any_model.scorer.n_channels

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The channel names, if the training data had any."""
        schema = self._any_model.schema
        if not schema.named:
            raise AttributeError("The training data had no channel names.")
        return np.array(schema.channels, dtype=object)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names for the columns of `transform`, such as `topology100_h1_2` for the third loop centre."""
        model = self._any_model
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(f"input_features should have length equal to {self.n_features_in_}.")
            if model.schema.named and list(input_features) != model.schema.channels:
                raise ValueError("input_features is not equal to feature_names_in_.")
        views = map(original, model.scorer.each_view())
        names = [f"{view.name}{view.window}_{name}" for view in views for name in feature_names(view)]
        return np.array(names, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
