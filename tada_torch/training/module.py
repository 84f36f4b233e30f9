"""Fit TADA, or train a network on its features, under an ordinary Lightning `Trainer`."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder, ModelCheckpoint, WeightAveraging
from torch import Tensor, nn

from tada_torch import __version__
from tada_torch._checks import check_alpha, one_of
from tada_torch._compat.files import upgraded_checkpoint
from tada_torch._compat.training import ModuleUpgrade
from tada_torch.detection import TadaDetector
from tada_torch.fitting.thresholds import DEFAULT_ALPHA
from tada_torch.io.models import FORMAT, build, check_format, describe, prefixed, under
from tada_torch.nn import AtolLayer, MahalanobisHead, TopologyView, View
from tada_torch.nn.views.topology import DEFAULT_MIN_STD
from tada_torch.topology import Diagrams
from tada_torch.training._encoding import ENCODER_LOSSES, reconstruction_loss
from tada_torch.training._evaluation import Scored, measure, merge
from tada_torch.training._graphs import AbsentGraph as _AbsentGraph  # noqa: F401  Old pickles look for it here.
from tada_torch.training._graphs import restore_graphs
from tada_torch.training._misuse import (
    check_data_suits,
    check_parts,
    warn_of_small_batches,
    warn_of_unused,
    warn_of_unused_graph,
)
from tada_torch.training._snapshot import Goal, Snapshot, plain_defaults
from tada_torch.training.data import TadaDataModule
from tada_torch.training.dataset import Batch, BatchPlan

__all__ = ["TadaModule"]

# These copy or run a module before a checkpoint loads, and need it fitted by then.
_EARLY_CALLBACKS = (WeightAveraging, LearningRateFinder, BatchSizeFinder)


class TadaModule(ModuleUpgrade, LightningModule):
    """An `AtolLayer`, an optional encoder of the raw window and a head, alone or beside other views.

    Centres and the head's `fit` come first, from every training window once. A head with parameters is
    then trained by gradient, on its own `loss(features, labels)` or else as a classifier of the labels;
    otherwise training stops there, unless there is an `encoder_loss`. `predict` gives one score for each
    window.

    Args:
        atol: By default five centres for each homology dimension. A fitted layer keeps its centres, and
            every layer its dtype.
        head: Any module from features `[B, F]` to scores `[B]`; by default a `MahalanobisHead`.
        encoder: Any module from windows `[B, W, D]` to `[B, E]`, whose output joins the ATOL features.
        encoder_loss: "reconstruction" trains the encoder without labels, to keep each window's outline.
            A head without a loss of its own is fitted again whenever the encoder has moved.
        views: As for `TadaDetector`. The three parts above make the topology view of the longest window.
        extremes: As for `TadaDetector`. It applies to a `MahalanobisHead` only.
        min_std: Likewise.
        learning_rate: Of AdamW.
        weight_decay: Of AdamW. It does not apply to the centres.
        alpha: False alarm rate of the threshold, as for `TadaDetector`. By default the head's, if it has one.
        random_state: Seed of the default layer and head.
    """

    def __init__(
        self,
        atol: AtolLayer | None = None,
        head: nn.Module | None = None,
        encoder: nn.Module | None = None,
        *,
        encoder_loss: str | None = None,
        views: str | Sequence[str | View] = ("topology",),
        extremes: bool = True,
        min_std: float = DEFAULT_MIN_STD,
        learning_rate: float = 3e-3,
        weight_decay: float = 1e-2,
        alpha: float | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__()
        check_alpha(DEFAULT_ALPHA if alpha is None else alpha)
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.alpha, self.random_state, self.min_std = alpha, random_state, min_std
        # In a list, so that torch does not take it for a submodule.
        self._callers_layers = [atol] if isinstance(atol, AtolLayer) else []
        self._has_own_parts = head is not None or encoder is not None

        # A checkpoint gives these as blueprints.
        self.views = build(list(views) if isinstance(views, tuple) else views, {})
        atol, head, encoder = (build(part, {}) for part in (atol, head, encoder))
        atol = AtolLayer(random_state=random_state) if atol is None else atol
        if not (self._callers_layers and atol.trainable):
            # The detector's precision. The caller's trainable centres are used as they are, like any weights.
            atol = copy.deepcopy(atol).double()
        if head is None:
            width = atol.out_features + getattr(encoder, "out_features", 0)
            head = MahalanobisHead(width, random_state=random_state)
        # The window and the graph come with the data.
        has_extremes = extremes and isinstance(head, MahalanobisHead)
        self.view = TopologyView(None, atol, head, encoder=encoder, extremes=has_extremes, min_std=min_std)
        self.encoder_loss = (
            None if encoder_loss is None else one_of("encoder_loss", encoder_loss, ENCODER_LOSSES)
        )
        self.by_gradient = self._trains_head or self.encoder_loss is not None
        check_parts(self.view, self._trains_head, self.encoder_loss)
        # DDP refuses a module with nothing to train, and ModelCheckpoint one that takes no optimiser step.
        self.anchor = nn.Parameter(torch.zeros(()))

        self._snapshot: Snapshot | None = None
        self._is_fit_due = False
        self._first_step = 0
        self._outputs: list[Scored] = []
        self._next_number = 0
        self.save_hyperparameters(self._described())
        warn_of_unused(self, defaults_of=TadaModule)

    def forward(self, diagrams: Diagrams, windows: Tensor | None = None) -> Tensor:
        """Scores `[B]`. An encoder needs the raw windows too, and several views need those alone."""
        if self._snapshot is None or self._snapshot.has_live_view_only:
            return self.view.score(self.view.embed(diagrams, windows))
        if windows is None:
            raise ValueError("A module with several views scores raw windows. Give those too.")
        return self._snapshot.model.scorer(windows.cpu()).to(windows.device)

    def to_detector(self, graph: Callable[[Tensor], Tensor] | None = None) -> TadaDetector:
        """A copy as a fitted `TadaDetector`, for scoring rows, explaining, saving and export.

        Pass `graph` only after loading a checkpoint that was trained on a graph function of your own.
        """
        snapshot = copy.deepcopy(self._refresh())
        if snapshot is None:
            raise RuntimeError(
                "This TadaModule is not fitted, or has no threshold for its present weights. Run Trainer.fit "
                "or use load_from_checkpoint; a bare state_dict holds neither window nor threshold."
            )
        restore_graphs(snapshot.model.scorer, graph)
        graph = getattr(snapshot.live_copy, "graph", graph)
        settings = {name: build(value, {"graph": graph}) for name, value in snapshot.data_settings.items()}
        settings["stride"] = snapshot.model.scorer.stride
        return TadaDetector.from_model(snapshot.model, **self._detector_params(settings))

    def to_torchscript(
        self, file_path: Any = None, method: str | None = "script", *args: Any, **kwargs: Any
    ) -> Any:
        """The scorer of `to_detector().export`: it takes raw windows `[B, W, D]`, and needs torch alone."""
        if method != "script":
            if not hasattr(LightningModule, "to_torchscript"):
                raise ValueError(f'This Lightning has no method="{method}" to export by. Leave `method` out.')
            return super().to_torchscript(file_path, method, *args, **kwargs)
        if any(value is not None for value in (*args, *kwargs.values())):
            raise ValueError(
                "A TadaModule is scripted by to_detector().export(path), which takes no options."
            )
        with TemporaryDirectory() as folder:
            path = file_path or Path(folder, "scorer.pt")
            self.to_detector().export(path)
            return torch.jit.load(path)

    def batch_plan(self, data: TadaDataModule, split: str) -> BatchPlan:
        """The batches that this module needs. The data module asks."""
        if self._snapshot is None:
            return replace(data.default_plan(split), raw_windows=self.view.encoder is not None)
        return self._snapshot.batch_plan(data, self._goal)

    # Fitting in closed form waits until a checkpoint has had its chance to load, and so to make it needless.

    def setup(self, stage: str) -> None:
        if stage != "fit":
            self._meet_data()

    def configure_model(self) -> None:
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        self._is_fit_due = not (self.by_gradient and self._snapshot is not None)
        self._meet_data()
        if self._cannot_wait_to_fit():
            self._fit_if_due()

    def on_fit_start(self) -> None:
        self._data.prepare_fit(self.batch_plan(self._data, "train"))
        if self.encoder_loss is not None:
            warn_of_small_batches(self._data, self.view)
        if self._trains_head and not hasattr(self.view.head, "loss"):
            self._data.dataset("train").check_both_classes(type(self.view.head).__name__)

    def on_fit_end(self) -> None:
        self._refresh()
        self._hand_back(self.view.atol)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._refresh()
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self._described()
        checkpoint["tada_torch"] = {"format": FORMAT, "written_by": __version__}
        # For the checkpoint's weights, which a callback may have replaced by their average.
        if snapshot := self._snapshot_for(under("view.", checkpoint["state_dict"])):
            checkpoint["tada_torch"] |= snapshot.to_plain()
            checkpoint["state_dict"].update(prefixed("view.", self._refitted_state(snapshot)))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "tada_torch" not in checkpoint:
            raise ValueError("This checkpoint was not written by a TadaModule.")
        check_format(checkpoint["tada_torch"], "This checkpoint")
        if "model" not in checkpoint["tada_torch"]:
            return
        with plain_defaults():
            snapshot = Snapshot.from_plain(
                upgraded_checkpoint(checkpoint["tada_torch"]), self.view, self.views
            )
            snapshot.model.set_alpha(self._goal.alpha)
        self._snapshot, self._is_fit_due = snapshot, False
        if snapshot.place is None:
            self._has_own_parts = False  # The head in the hyperparameters was the default one.
        else:
            self.view.window = snapshot.live_copy.window
            self._hand_back(snapshot.live_copy.atol)
        if isinstance(getattr(self._trainer, "datamodule", None), TadaDataModule):
            self._meet_data()

    # Training by gradient, and evaluation.

    def on_train_start(self) -> None:
        self._first_step = self.trainer.global_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._fit_if_due()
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
        embedded = self.view.embed(batch.diagrams, batch.windows)
        loss = self._loss(embedded, batch.labels) if self._trains_head else 0
        if self.encoder_loss is not None:
            assert batch.windows is not None
            codes = self.view.head_input(embedded)[:, self.view.atol.out_features :]
            loss = loss + reconstruction_loss(codes, batch.windows)
        return loss + 0 * self.anchor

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
        # A head that is fitted to the encoder moves with the weights, and so does the scale that joins views.
        if self._snapshot is not None and (self._goal.refits_head or not self._snapshot.has_live_view_only):
            self._refresh()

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
        numbers, scores, _ = merge([self._scored(batch)], self._data.ranks)
        fresh = scores[numbers >= self._next_number]
        self._next_number += len(fresh)
        return fresh

    def _loss(self, features: Tensor, labels: Tensor | None) -> Tensor:
        head_loss = getattr(self.view.head, "loss", None)
        if head_loss is not None:
            return head_loss(self.view.head_input(features), labels)
        assert labels is not None
        logits = self.view.score(features)
        return nn.functional.binary_cross_entropy_with_logits(logits, labels.to(logits.dtype))

    def _log_metrics(self, split: str) -> None:
        if self._outputs:
            merged, self._outputs = merge(self._outputs, self._data.ranks), []
            metrics = measure(merged, warn=not self.trainer.sanity_checking)
            logged = {f"{split}_{name}": value.float().to(self.device) for name, value in metrics.items()}
            self.log_dict(logged, prog_bar=True, sync_dist=True)

    def _scored(self, batch: Batch) -> Scored:
        labels = None if batch.labels is None else batch.labels.cpu()
        return Scored(batch.number.cpu(), self(batch.diagrams, batch.windows).cpu(), labels)

    @property
    def _data(self) -> TadaDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TadaDataModule):
            raise TypeError("TadaModule needs a TadaDataModule: call trainer.fit(module, datamodule=...).")
        return data

    @property
    def _goal(self) -> Goal:
        head, refits_head = self.view.head, self.by_gradient and not self._trains_head
        alpha = self.alpha or _alpha_of(head) or DEFAULT_ALPHA
        return Goal(self.by_gradient, alpha, getattr(head, "contamination", 0.1), refits_head)

    @property
    def _trains_head(self) -> bool:
        return hasattr(self.view.head, "loss") or any(p.requires_grad for p in self.view.head.parameters())

    def _meet_data(self) -> None:
        snapshot = None if self._is_fit_due else self._snapshot
        check_data_suits(self._data, self.view, snapshot)
        if snapshot is not None:
            restore_graphs(snapshot.model.scorer, self._data.graph)

    def _cannot_wait_to_fit(self) -> bool:
        """Whether `configure_optimizers`, the first hook after a checkpoint has loaded, is too late."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return (
            any(isinstance(callback, _EARLY_CALLBACKS) for callback in callbacks)
            or type(self).configure_optimizers is not TadaModule.configure_optimizers
            # By then DDP holds the weights, and would lose them on their way to the CPU and back.
            or (self.by_gradient and self.trainer.world_size > 1)
        )

    def _hand_back(self, fitted: AtolLayer) -> None:
        """Give the caller's layer these centres, in its own dtype."""
        for layer in self._callers_layers:
            if fitted.fitted and layer is not self.view.atol:
                dtype = layer.centers.dtype
                layer.load_state_dict({name: value.to(dtype) for name, value in fitted.state_dict().items()})

    def _fit_if_due(self) -> None:
        if not self._is_fit_due:
            return
        data, device, was_training = self._data, self.anchor.device, self.view.training
        dtype = self.view.atol.centers.dtype
        params = TadaDetector(**self._detector_params(data.settings)).get_params(deep=False)
        with plain_defaults():
            self._snapshot = Snapshot.fitted(self.view.cpu(), params, self._has_own_parts, data, self._goal)
        self.view.atol.to(dtype)
        self.view.to(device).train(was_training)
        self._is_fit_due = False
        warn_of_unused_graph(data, self._snapshot)

    def _refresh(self) -> Snapshot | None:
        snapshot = self._snapshot_for(self.view.state_dict())
        if snapshot is not None and snapshot is not self._snapshot:
            self._snapshot = snapshot
            if refitted := self._refitted_state(snapshot):
                self.view.load_state_dict(self.view.state_dict() | refitted)
        return snapshot

    def _refitted_state(self, snapshot: Snapshot) -> dict[str, Tensor]:
        """The part of the live view's state that the snapshot has fitted to its encoder."""
        return prefixed("head.", snapshot.live_copy.head.state_dict()) if self._goal.refits_head else {}

    def _snapshot_for(self, weights: dict[str, Tensor]) -> Snapshot | None:
        """The snapshot with these weights in the live view. For new weights, that takes training data."""
        if self._snapshot is not None and self._snapshot.holds_for(weights):
            return self._snapshot
        data = getattr(self._trainer, "datamodule", None)
        if not (self.view.atol.fitted and isinstance(data, TadaDataModule) and data.has("train")):
            return None
        with plain_defaults(), torch.inference_mode(False):
            view = copy.deepcopy(self.view).cpu()
            view.load_state_dict(weights)
            if self._snapshot is None:
                return Snapshot.of_view(view, data, self._goal)
            return self._snapshot.with_view(view, data, self._goal)

    def _described(self) -> dict[str, Any]:
        """The arguments of this module as plain data."""
        parts = {n: describe(getattr(self.view, n), n) for n in ("atol", "head", "encoder", "extremes")}
        others = (
            "encoder_loss",
            "views",
            "min_std",
            "learning_rate",
            "weight_decay",
            "alpha",
            "random_state",
        )
        return parts | {name: describe(getattr(self, name)) for name in others}

    def _detector_params(self, data_settings: dict[str, Any]) -> dict[str, Any]:
        of_layer = ("n_centers", "kernel", "weighting", "lloyd", "restarts")
        return {
            **data_settings,
            **{name: getattr(self.view.atol, name) for name in of_layer},
            **{name: getattr(self, name) for name in ("views", "min_std", "random_state")},
            "alpha": self.alpha or _alpha_of(self.view.head),
            "max_dim": self.view.max_dim,
            "contamination": self._goal.contamination,
            "extremes": self.view.extremes or not isinstance(self.view.head, MahalanobisHead),
        }


def _alpha_of(head: nn.Module) -> float | None:
    return head._alpha if isinstance(head, MahalanobisHead) else None
