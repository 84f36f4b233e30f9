"""Fit TADA, or train a network on its features, under an ordinary Lightning `Trainer`."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from tada_torch import __version__
from tada_torch.detection import TadaDetector
from tada_torch.fitting.calibration import training_anomalies
from tada_torch.fitting.folds import fit_view, held_out_scores
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.thresholds import DEFAULT_ALPHA, check_alpha
from tada_torch.io.models import FORMAT, build, check_format, describe
from tada_torch.nn import AtolLayer, MahalanobisHead, Scorer, TopologyView
from tada_torch.nn.views.topology import DEFAULT_MIN_STD
from tada_torch.topology import Diagrams
from tada_torch.training._evaluation import Scored, measure, merge
from tada_torch.training.data import TadaDataModule
from tada_torch.training.dataset import Batch

__all__ = ["TadaModule"]


class TadaModule(LightningModule):
    """An `AtolLayer`, an optional encoder of the raw window, and a head.

    Centres and the head's `fit` come first, from every training window once. A head with parameters is
    then trained by gradient, on its own `loss(features, labels)` or else as a classifier of the labels;
    otherwise training stops there. `predict` gives one score for each window.

    Args:
        atol: By default five centres for each homology dimension. A fitted layer keeps its centres.
        head: Any module from features `[B, F]` to scores `[B]`; by default a `MahalanobisHead`.
        encoder: Any module from windows `[B, W, D]` to `[B, E]`, whose output joins the ATOL features.
        extremes: As for `TadaDetector`. It applies to a `MahalanobisHead` only.
        min_std: Likewise.
        learning_rate: Of AdamW.
        weight_decay: Of AdamW. It does not apply to the centres.
        alpha: False alarm rate of the threshold, as for `TadaDetector`.
        random_state: Seed of the default layer and head.
    """

    min_std = DEFAULT_MIN_STD  # For a pickle from version 0.1, which has none of its own.

    def __init__(
        self,
        atol: AtolLayer | None = None,
        head: nn.Module | None = None,
        encoder: nn.Module | None = None,
        *,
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
        # A checkpoint gives these as blueprints.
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
        # Centres take their final dtype now, before DDP and the optimiser take hold of them. The window and
        # graph of this view go unused: diagrams come from the data module.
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
        self._model: FittedModel | None = None
        self._keeps_centers = bool(atol.fitted)
        self._first_step = 0
        self._outputs: list[Scored] = []
        self._next_number = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of format 1 lacks these.
        super().__setstate__({"_keeps_centers": False, "_first_step": 0} | state)

    def forward(self, diagrams: Diagrams, windows: Tensor | None = None) -> Tensor:
        """Scores `[B]`. Only an encoder needs the raw windows."""
        return self.view.score(self.view.embed(diagrams, windows))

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
        view = model.scorer.each_view()[0]
        assert isinstance(view, TopologyView)
        if isinstance(view.graph, _AbsentGraph):
            view.graph = build(view.graph.blueprint, {"graph": graph})
        layer = {
            name: getattr(view.atol, name)
            for name in ("n_centers", "kernel", "weighting", "lloyd", "restarts")
        }
        detector = TadaDetector(
            view.window,
            model.scorer.stride,
            graph=view.graph,
            max_dim=view.max_dim,
            contamination=self._contamination,
            min_std=self.min_std,
            extremes=view.extremes,
            alpha=self.alpha,
            random_state=self.random_state,
            **layer,
        )
        detector._fitted = model
        return detector

    def setup(self, stage: str) -> None:
        data = self._data
        data.raw_windows |= self.view.encoder is not None
        if data.max_dim != self.view.max_dim:
            raise ValueError(
                f"The data module has max_dim={data.max_dim}, so the module needs "
                f"AtolLayer(n_dims={data.max_dim + 1})."
            )
        if stage != "fit" or self.by_gradient:
            self._check_data_matches()

    def configure_model(self) -> None:
        """Fit. This hook comes before tuners run and weights are averaged, and before a checkpoint loads."""
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        data = self._data
        self.setup("fit")
        train = data._dataset("train")
        if data.has("val"):
            data._dataset("val")  # Now, while all ranks are here to share the work.
        if self.by_gradient and not hasattr(self.view.head, "loss"):
            train.check_both_classes(type(self.view.head).__name__)
        if self.by_gradient and self._model is not None:
            return
        was_training = self.view.training
        self.view.keeps_centers = self._keeps_centers
        with torch.device("cpu"):
            scores = fit_view(self.view.cpu().eval(), train.with_diagrams(data._ranks()))
            self.view.train(was_training)
            self._complete_model(scores)

    def on_train_start(self) -> None:
        self._check_data_matches()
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
        loss = self._loss(self.view.embed(batch.diagrams, batch.windows), batch.labels)
        self.log(
            "train_loss",
            loss,
            prog_bar=True,
            on_step=False,
            on_epoch=True,
            sync_dist=True,
            batch_size=len(batch.number),
        )
        return loss + 0 * self.anchor

    def on_train_batch_end(self, *_: Any) -> None:
        if not self.by_gradient and self.trainer.global_step > self._first_step:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        # A closed-form fit ends before a checkpoint that is due every few epochs or steps.
        for saver in [] if self.by_gradient else self.trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and saver.save_top_k and not saver.best_model_path:
                progress = {"epoch": torch.tensor(0), "step": torch.tensor(self.trainer.global_step)}
                saver.best_model_path = saver.format_checkpoint_name(self.trainer.callback_metrics | progress)
                self.trainer.save_checkpoint(saver.best_model_path, weights_only=saver.save_weights_only)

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
        parts = {n: describe(getattr(self.view, n), n) for n in ("atol", "head", "encoder", "extremes")}
        numbers = ("min_std", "learning_rate", "weight_decay", "alpha", "random_state")
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = parts | {
            n: describe(getattr(self, n)) for n in numbers
        }
        checkpoint["tada_torch"] = {"format": FORMAT, "written_by": __version__}
        if (model := self._current_model()) is not None:
            header, tensors = model.to_plain()
            checkpoint["tada_torch"] |= {"model": header, "tensors": tensors}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "tada_torch" not in checkpoint:
            raise ValueError("This checkpoint was not written by a TadaModule.")
        stored = checkpoint["tada_torch"]
        check_format(stored, "This checkpoint")
        if "model" in stored:
            own = {name: copy.deepcopy(getattr(self.view, name)) for name in ("head", "encoder")}
            blueprint = stored["model"]["scorer"]["args"]["views"][0]["args"]["graph"]
            own["graph"] = _AbsentGraph(blueprint)
            self._model = FittedModel.from_plain(stored["model"], stored["tensors"], own)
            self._model.scorer.cpu()

    @property
    def _data(self) -> TadaDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TadaDataModule):
            raise TypeError("TadaModule needs a TadaDataModule: call trainer.fit(module, datamodule=...).")
        return data

    @property
    def _contamination(self) -> float:
        return getattr(self.view.head, "contamination", 0.1)

    def _check_data_matches(self) -> None:
        if self._model is None:
            return
        data, scorer = self._data, self._model.scorer
        graph = scorer.views[0].graph
        fitted = (
            scorer.window,
            graph.blueprint if isinstance(graph, _AbsentGraph) else describe(graph, "graph"),
        )
        if (data.window, describe(data.graph, "graph")) != fitted:
            raise ValueError(
                f"This module was fitted with window {fitted[0]} and graph {fitted[1]}. "
                "Give the data module the same, or fit a new module."
            )
        data._use_channels(scorer.channels, self._model.named)

    def _current_model(self) -> FittedModel | None:
        """The calibrated copy of the present weights, taken again if they have changed and there is data."""
        live = self.view.state_dict()
        if self._model is not None:
            copied = self._model.scorer.views[0].state_dict()
            if all(torch.equal(value.cpu(), copied[name]) for name, value in live.items()):
                return self._model
        data = getattr(self._trainer, "datamodule", None)
        if not (self.view.atol.fitted and isinstance(data, TadaDataModule) and data.has("train")):
            return None
        self._complete_model()
        return self._model

    def _complete_model(self, train_scores: np.ndarray | None = None) -> None:
        """Take a calibrated copy of the view. It needs no other rank, so a checkpoint may ask at any time."""
        data = self._data
        view = copy.deepcopy(self.view).cpu().eval()
        del view.graph  # A function cannot take the place of a module.
        view.window, view.graph = data.window, data.graph
        # A trained head cannot be refitted block by block, so the validation split is its unseen data.
        split = "val" if self.by_gradient and data.has("val") else "train"
        dataset = data._dataset(split)
        if train_scores is None or split == "val":
            train_scores = held_out_scores(view, dataset.with_diagrams())
        scores = [train_scores]
        ignored = training_anomalies([dataset.layout], scores, self._contamination)
        shares = dataset.anomalous_shares
        if self.by_gradient and shares is not None and (shares == 0).any():
            ignored = [shares > 0]
        channels, named = data._known_channels(split)
        scorer = Scorer([view], channels, data.stride).eval()
        alpha = self.alpha or DEFAULT_ALPHA
        self._model = FittedModel.complete(scorer, named, [dataset.layout], scores, ignored, alpha, "mean")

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


class _AbsentGraph:
    """Stands for a user's graph function after loading. Lightning needs none: diagrams come as data."""

    def __init__(self, blueprint: dict[str, Any]) -> None:
        self.blueprint, self.__name__ = blueprint, blueprint.get("name")

    def __call__(self, windows: Tensor) -> Tensor:
        return build(self.blueprint, {})(windows)
