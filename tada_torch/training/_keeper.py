"""The part of `TadaModule` that fits its views and keeps a calibrated model in step with its weights."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from tada_torch import __version__
from tada_torch.detection import TadaDetector
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.thresholds import DEFAULT_ALPHA
from tada_torch.io.models import FORMAT, build, check_format, describe
from tada_torch.nn import MahalanobisHead, Scorer, TopologyView
from tada_torch.training._snapshot import (
    absent_graph,
    arrange,
    calibrated,
    fit_views,
    plain_defaults,
    restore_graphs,
)
from tada_torch.training.data import TadaDataModule


class ModelKeeper(LightningModule):
    view: TopologyView
    views: Any
    by_gradient: bool
    alpha: float | None
    _has_own_parts: bool
    _model: FittedModel | None
    _place: int | None  # of `view` among the model's views, if it is one of them
    _data_settings: dict[str, Any]  # of the data module that the model was fitted on

    def to_detector(self, graph: Callable[[Tensor], Tensor] | None = None) -> TadaDetector:
        """A copy as a fitted `TadaDetector`, for scoring rows, explaining, saving and export.

        Pass `graph` only after loading a checkpoint that was trained on a graph function of your own.
        """
        model = copy.deepcopy(self._current_model())
        if model is None:
            raise RuntimeError(
                "This TadaModule is not fitted, or has no threshold for its present weights. Run Trainer.fit "
                "or use load_from_checkpoint; a bare state_dict holds neither window nor threshold."
            )
        restore_graphs(model.scorer, graph)
        settings = self._fitted_settings()
        if self._place is not None:
            graph = model.scorer.views[self._place].graph
        settings = {name: build(value, {"graph": graph}) for name, value in settings.items()}
        return TadaDetector.from_model(model, **self._detector_params(settings))

    def setup(self, stage: str) -> None:
        data = self._data
        if data.max_dim != self.view.max_dim:
            raise ValueError(
                f"The data module has max_dim={data.max_dim}, so the module needs "
                f"AtolLayer(n_dims={data.max_dim + 1})."
            )
        data.raw_windows |= self.view.encoder is not None
        if stage != "fit" or self.by_gradient:
            self._match_data()

    def configure_model(self) -> None:
        """Fit. This hook comes before tuners run and weights are averaged, and before a checkpoint loads."""
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        self.setup("fit")
        if _is_resuming() or (self.by_gradient and self._model is not None):
            return
        data, was_training = self._data, self.view.training
        with plain_defaults():
            params = TadaDetector(**self._detector_params(data._settings)).get_params(deep=False)
            scorer, self._place = arrange(
                self.view.cpu(), params, data, self._has_own_parts, self.by_gradient
            )
            self._serve(scorer)
            held_out = fit_views(scorer.eval(), data, self._contamination)
            self._data_settings = {name: describe(value, name) for name, value in data._settings.items()}
            self._model = calibrated(
                scorer, data, self.by_gradient, self._alpha, self._contamination, held_out
            )
        self.view.train(was_training)

    def on_fit_start(self) -> None:
        self._match_data()

    def on_fit_end(self) -> None:
        self._current_model()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._current_model()
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self._described()
        checkpoint["tada_torch"] = {"format": FORMAT, "written_by": __version__}
        # The checkpoint's weights, which a callback may have replaced by their average.
        weights = {n.removeprefix("view."): t for n, t in checkpoint["state_dict"].items() if n != "anchor"}
        if (model := self._model_of(weights)) is not None:
            checkpoint["tada_torch"] |= {"place": self._place, "data": self._fitted_settings()}
            header, tensors = model.to_plain()
            checkpoint["tada_torch"] |= {"model": header, "tensors": tensors}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "tada_torch" not in checkpoint:
            raise ValueError("This checkpoint was not written by a TadaModule.")
        stored = checkpoint["tada_torch"]
        check_format(stored, "This checkpoint")
        if "model" in stored:
            own = {name: copy.deepcopy(getattr(self.view, name)) for name in ("head", "encoder")}
            own |= {
                "graph": absent_graph(stored["model"]),
                "views": () if isinstance(self.views, str) else self.views,
            }
            self._place, self._data_settings = stored.get("place", 0), stored.get("data", {})
            self._has_own_parts = self._has_own_parts and self._place is not None
            with plain_defaults():
                self._model = FittedModel.from_plain(stored["model"], stored["tensors"], own)
                self._model.scorer.cpu()
                self._model.set_alpha(self._alpha)
            if self._place is not None:
                self.view.window = self._model.scorer.views[self._place].window
            if self._trainer is not None and isinstance(
                getattr(self.trainer, "datamodule", 0), TadaDataModule
            ):
                self._match_data()

    @property
    def _data(self) -> TadaDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TadaDataModule):
            raise TypeError("TadaModule needs a TadaDataModule: call trainer.fit(module, datamodule=...).")
        return data

    @property
    def _contamination(self) -> float:
        return getattr(self.view.head, "contamination", 0.1)

    @property
    def _alpha(self) -> float:
        return self.alpha or DEFAULT_ALPHA

    @property
    def _is_alone(self) -> bool:
        """Whether `view` is the model's only one."""
        return self._model is None or (self._place == 0 and self._model.scorer.n_views == 1)

    def _described(self) -> dict[str, Any]:
        """The arguments of this module as plain data."""
        parts = {n: describe(getattr(self.view, n), n) for n in ("atol", "head", "encoder", "extremes")}
        others = ("views", "min_std", "learning_rate", "weight_decay", "alpha", "random_state")
        return parts | {name: describe(getattr(self, name)) for name in others}

    def _detector_params(self, data_settings: dict[str, Any]) -> dict[str, Any]:
        layer = ("n_centers", "kernel", "weighting", "lloyd", "restarts")
        return {
            **data_settings,
            **{name: getattr(self.view.atol, name) for name in layer},
            **{name: getattr(self, name) for name in ("views", "min_std", "alpha", "random_state")},
            "max_dim": self.view.max_dim,
            "contamination": self._contamination,
            "extremes": self.view.extremes or not isinstance(self.view.head, MahalanobisHead),
        }

    def _fitted_settings(self) -> dict[str, Any]:
        assert self._model is not None
        scorer = self._model.scorer
        # Formats 1 and 2 hold one topology view, and no settings.
        older = {"window": scorer.window, "graph": describe(getattr(scorer.views[0], "graph", None), "graph")}
        return (self._data_settings or older) | {"stride": scorer.stride}

    def _match_data(self) -> None:
        """Have the data module serve the fitted model's windows and channels."""
        if self._model is None:
            return
        data, fitted, scorer = self._data, self._fitted_settings(), self._model.scorer
        if any(describe(data._settings[name], name) != fitted[name] for name in ("window", "graph")):
            raise ValueError(
                f"This module was fitted with window {fitted['window']} and graph {fitted['graph']}. "
                "Give the data module the same, or fit a new module."
            )
        restore_graphs(scorer, data.graph)
        data._read_like(self._model.reading)
        self._serve(scorer)

    def _serve(self, scorer: Scorer) -> None:
        data, alone = self._data, self._place == 0 and scorer.n_views == 1
        data.raw_windows |= not alone
        graph = scorer.views[self._place].graph if alone or self.by_gradient else None
        data._serve(scorer.window, scorer.stride, graph)
        if self.trainer.state.fn == "fit":
            # Now, while all ranks are here to share the work.
            train, *_ = (
                data._dataset(split) for split in ("train", "val") if split == "train" or data.has(split)
            )
            if self.by_gradient and not hasattr(self.view.head, "loss"):
                train.check_both_classes(type(self.view.head).__name__)

    def _current_model(self) -> FittedModel | None:
        model = self._model_of(self.view.state_dict())
        self._model = model or self._model
        return model

    def _model_of(self, weights: dict[str, Tensor]) -> FittedModel | None:
        """The calibrated copy with these weights in `view`, taken again if they are new and there is data."""
        if self._model is not None:
            copied = {} if self._place is None else self._model.scorer.views[self._place].state_dict()
            if all(torch.equal(weights[name].cpu(), value) for name, value in copied.items()):
                return self._model
        data = getattr(self._trainer, "datamodule", None)
        if not (self.view.atol.fitted and isinstance(data, TadaDataModule) and data.has("train")):
            return None
        with plain_defaults():
            view = copy.deepcopy(self.view).cpu()
            view.load_state_dict({name: weights[name] for name in view.state_dict()})
            if self._model is None:  # The weights came as a bare state_dict.
                params = TadaDetector(**self._detector_params(data._settings)).get_params(deep=False)
                scorer, _ = arrange(
                    view, params | {"views": "topology", "window": data.window}, data, True, False
                )
            else:
                views, place = list(self._model.scorer.views), self._place or 0
                del view.graph
                view.window, view.graph = views[place].window, views[place].graph
                scorer = self._model.scorer.with_views([*views[:place], view, *views[place + 1 :]])
            return calibrated(scorer, data, self.by_gradient, self._alpha, self._contamination)


def _is_resuming() -> bool:
    """Whether a checkpoint is about to replace the fit. Until then, only the Trainer's own call knows."""
    frame = inspect.currentframe()
    while frame is not None and not (frame.f_code.co_name == "_run" and "ckpt_path" in frame.f_locals):
        frame = frame.f_back
    return frame is not None and bool(frame.f_locals["ckpt_path"])
