"""Fit TADA, or train a network on its features, under an ordinary Lightning `Trainer`."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from tada_torch.fitting.thresholds import DEFAULT_ALPHA, check_alpha
from tada_torch.io.models import build
from tada_torch.nn import AtolLayer, MahalanobisHead, TopologyView, View
from tada_torch.nn.views.topology import DEFAULT_MIN_STD
from tada_torch.topology import Diagrams
from tada_torch.training._evaluation import Scored, measure, merge
from tada_torch.training._keeper import ModelKeeper
from tada_torch.training._snapshot import (
    AbsentGraph,
)
from tada_torch.training.dataset import Batch

__all__ = ["TadaModule"]


class TadaModule(ModelKeeper):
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
        self._model, self._place, self._data_settings = None, 0, {}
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
            size = len(batch.number)
            self.log(
                "train_loss",
                loss,
                prog_bar=True,
                on_step=False,
                on_epoch=True,
                sync_dist=True,
                batch_size=size,
            )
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


_AbsentGraph = AbsentGraph  # As pickles of formats 1 and 2 name it.
