"""Fit TADA, or train a network on its features, under an ordinary Lightning `Trainer`."""

import copy
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from tada_torch import __version__
from tada_torch.detection import TadaDetector
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.thresholds import DEFAULT_ALPHA, check_alpha
from tada_torch.io.models import FORMAT, build, check_format, describe
from tada_torch.nn import AtolLayer, MahalanobisHead, Scorer, TopologyView, View
from tada_torch.nn.views.topology import DEFAULT_MIN_STD
from tada_torch.topology import Diagrams
from tada_torch.training._evaluation import Scored, measure, merge
from tada_torch.training._snapshot import (
    AbsentGraph,
    absent_graph,
    arrange,
    calibrated,
    fit_views,
    restore_graphs,
)
from tada_torch.training.data import TadaDataModule
from tada_torch.training.dataset import Batch

__all__ = ["TadaModule"]


class TadaModule(LightningModule):
    """An `AtolLayer`, an optional encoder of the raw window and a head, alone or beside other views.

    Centres and the head's `fit` come first, from every training window once. A head with parameters is
    then trained by gradient, on its own `loss(features, labels)` or else as a classifier of the labels;
    otherwise training stops there. `predict` gives one score for each window.

    Args:
        atol: By default five centres for each homology dimension. A fitted layer keeps its centres.
        head: Any module from features `[B, F]` to scores `[B]`; by default a `MahalanobisHead`.
        encoder: Any module from windows `[B, W, D]` to `[B, E]`, whose output joins the ATOL features.
        views: As for `TadaDetector`. The three parts above make the topology view of the longest window.
        extremes: As for `TadaDetector`. It applies to a `MahalanobisHead` only.
        min_std: Likewise.
        learning_rate: Of AdamW.
        weight_decay: Of AdamW. It does not apply to the centres.
        alpha: False alarm rate of the threshold, as for `TadaDetector`.
        random_state: Seed of the default layer and head.
    """

    def __init__(
        self,
        atol: AtolLayer | None = None,
        head: nn.Module | None = None,
        encoder: nn.Module | None = None,
        *,
        views: str | Sequence[str | View] = ("topology",),
        extremes: bool = True,
        min_std: float = DEFAULT_MIN_STD,
        learning_rate: float = 3e-3,
        weight_decay: float = 1e-2,
        alpha: float | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__()
        encoder_can_learn = isinstance(encoder, nn.Module) and any(
            p.requires_grad for p in encoder.parameters()
        )
        self._has_own_parts = any(part is not None for part in (head, encoder))
        # A checkpoint gives these as blueprints.
        self.views = build(list(views) if isinstance(views, tuple) else views, {})
        atol, head, encoder = (build(part, {}) for part in (atol, head, encoder))
        atol = AtolLayer(random_state=random_state) if atol is None else atol
        if head is None:
            width = atol.out_features + getattr(encoder, "out_features", 0)
            head = MahalanobisHead(width, random_state=random_state)
        check_alpha(DEFAULT_ALPHA if alpha is None else alpha)
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.alpha, self.random_state = alpha, random_state
        self.min_std = min_std
        extremes = extremes and isinstance(head, MahalanobisHead)
        # Centres take their final dtype now, before DDP and the optimiser take hold of them. The window
        # and the graph come with the data.
        self.view = TopologyView(
            None, atol.double(), head, encoder=encoder, extremes=extremes, min_std=min_std
        )
        self.by_gradient = hasattr(head, "loss") or any(p.requires_grad for p in head.parameters())
        if atol.trainable and not self.by_gradient:
            raise ValueError("Trainable centres need a head with a loss, such as MlpHead or AutoencoderHead.")
        if encoder_can_learn and not self.by_gradient:
            warnings.warn(
                "This head has no loss, so the encoder keeps the weights it has now. Use MlpHead to train "
                "it, or call encoder.requires_grad_(False) if it is trained already.",
                stacklevel=2,
            )
        # DDP refuses a module with nothing to train, and ModelCheckpoint one that takes no optimiser step.
        self.anchor = nn.Parameter(torch.zeros(()))
        self.view.keeps_centers = bool(atol.fitted)
        self._model: FittedModel | None = None
        self._place: int | None = 0  # of `view` among the model's views, if it is one of them
        self._data_settings: dict[str, Any] = {}  # of the data module that the model was fitted on
        self._first_step = 0
        self._outputs: list[Scored] = []
        self._next_number = 0
        self.save_hyperparameters(self._described())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What pickles of formats 1 and 2 lack.
        added = {"min_std": DEFAULT_MIN_STD, "views": ("topology",), "_place": 0, "_data_settings": {}}
        super().__setstate__(added | {"_has_own_parts": True, "_first_step": 0} | state)
        if "_place" not in state:
            self.view.min_std, self.view.keeps_centers = self.min_std, state.get("_keeps_centers", False)

    def forward(self, diagrams: Diagrams, windows: Tensor | None = None) -> Tensor:
        """Scores `[B]`. An encoder needs the raw windows too, and several views need those alone."""
        if self._model is None or self._is_alone:
            return self.view.score(self.view.embed(diagrams, windows))
        if windows is None:
            raise ValueError("A module with several views scores raw windows. Give those too.")
        return self._model.scorer(windows.cpu()).to(windows.device)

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
        # Lightning makes its root device the default here. Fitting is done on the CPU.
        with torch.device("cpu"):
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

    def on_train_start(self) -> None:
        self._first_step = self.trainer.global_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        centers = list(self.view.atol.parameters())
        others = [p for p in self.parameters() if p.requires_grad and all(p is not c for c in centers)]
        # Centres lie in [0, 2] and close together, so they take smaller steps than weights do.
        groups: list[dict[str, Any]] = [
            {"params": others if self.by_gradient else [self.anchor]},
            {"params": centers, "weight_decay": 0.0, "lr": self.learning_rate / 10},
        ]
        return torch.optim.AdamW(groups, lr=self.learning_rate, weight_decay=self.weight_decay)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        if not self.by_gradient:
            return 0 * sum(p.sum() for p in self.parameters() if p.requires_grad) * self.anchor
        return self._loss(self.view.embed(batch.diagrams, batch.windows), batch.labels) + 0 * self.anchor

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_index: int) -> None:
        # Not in the step: torch.compile would trace `log`, which looks at the signature of its caller.
        if self.by_gradient:
            loss = outputs["loss"].detach() * self.trainer.accumulate_grad_batches
            if not loss.isfinite():
                raise RuntimeError(
                    f"Training diverged: the loss is {loss.item()}, and such a model could never alarm. "
                    "Lower learning_rate, or train in bf16 or 32 bits instead of precision='16-true'."
                )
            options: dict[str, Any] = {
                "on_step": False,
                "on_epoch": True,
                "sync_dist": True,
                "prog_bar": True,
            }
            self.log("train_loss", loss, batch_size=len(batch.number), **options)
        elif self.trainer.global_step > self._first_step:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        # A closed-form fit ends before a checkpoint that is due every few epochs or steps.
        for saver in [] if self.by_gradient else self.trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and saver.save_top_k and not saver.best_model_path:
                progress = {"epoch": torch.tensor(0), "step": torch.tensor(self.trainer.global_step)}
                saver.best_model_path = saver.format_checkpoint_name(self.trainer.callback_metrics | progress)
                self.trainer.save_checkpoint(saver.best_model_path, weights_only=saver.save_weights_only)

    def on_validation_epoch_start(self) -> None:
        if not self._is_alone:
            self._current_model()  # The views' scores are joined on a scale that moves with the weights.

    on_test_epoch_start = on_predict_epoch_start = on_validation_epoch_start

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._outputs.append(self._scored(batch))

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def on_predict_start(self) -> None:
        self._next_number = 0

    def predict_step(self, batch: Batch, batch_index: int) -> Tensor:
        """The scores of this step's windows from all ranks, so that every rank gets all of them in order."""
        numbers, scores, _ = merge([self._scored(batch)], self._data._ranks())
        fresh = scores[numbers >= self._next_number]
        self._next_number += len(fresh)
        return fresh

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
            with torch.device("cpu"):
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
        with torch.device("cpu"):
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

    def _loss(self, features: Tensor, labels: Tensor | None) -> Tensor:
        own_loss = getattr(self.view.head, "loss", None)
        if own_loss is not None:
            return own_loss(self.view.head_input(features), labels)
        assert labels is not None
        logits = self.view.score(features)
        return nn.functional.binary_cross_entropy_with_logits(logits, labels.to(logits.dtype))

    def _log_metrics(self, split: str) -> None:
        if self._outputs:
            merged, self._outputs = merge(self._outputs, self._data._ranks()), []
            metrics = measure(merged, warn=not self.trainer.sanity_checking)
            logged = {f"{split}_{name}": value.float().to(self.device) for name, value in metrics.items()}
            self.log_dict(logged, prog_bar=True, sync_dist=True)

    def _scored(self, batch: Batch) -> Scored:
        labels = None if batch.labels is None else batch.labels.cpu()
        return Scored(batch.number.cpu(), self(batch.diagrams, batch.windows).cpu(), labels)


def _is_resuming() -> bool:
    """Whether a checkpoint is about to replace the fit. Until then, only the Trainer's own call knows."""
    frame = inspect.currentframe()
    while frame is not None and not (frame.f_code.co_name == "_run" and "ckpt_path" in frame.f_locals):
        frame = frame.f_back
    return frame is not None and bool(frame.f_locals["ckpt_path"])


_AbsentGraph = AbsentGraph  # As pickles of formats 1 and 2 name it.
