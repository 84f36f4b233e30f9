"""Errors and warnings for parts, settings and data that do not go together in a `TadaModule`."""

import inspect
import warnings
from typing import TYPE_CHECKING

import torch

from tada_torch.fitting.assembly import listed_views
from tada_torch.io.models import describe
from tada_torch.nn import MahalanobisHead, TopologyView
from tada_torch.topology import CorrelationGraph
from tada_torch.training._graphs import is_same_graph
from tada_torch.training._snapshot import Snapshot
from tada_torch.training.data import TadaDataModule

if TYPE_CHECKING:
    from tada_torch.training.module import TadaModule


def check_parts(view: TopologyView, trains_head: bool, encoder_loss: str | None) -> None:
    has_weights = view.encoder is not None and any(
        weight.requires_grad for weight in view.encoder.parameters()
    )
    if encoder_loss is not None and not has_weights:
        raise ValueError(
            "encoder_loss needs an encoder with weights to train. Give one, such as ConvEncoder."
        )
    if trains_head:
        return
    if view.atol.trainable:
        raise ValueError("Trainable centres need a head with a loss, such as MlpHead or AutoencoderHead.")
    if has_weights and encoder_loss is None:
        warnings.warn(
            "This head has no loss, so the encoder keeps the weights it has now. Train it with "
            "encoder_loss='reconstruction', or call encoder.requires_grad_(False) if it is trained already.",
            stacklevel=3,
        )


def check_data_suits(data: TadaDataModule, view: TopologyView, snapshot: Snapshot | None) -> None:
    if data.graph is None:
        raise ValueError(
            "graph=None is for a LightningModule of your own. Leave it out: a TadaModule has only the "
            "diagrams computed that its views need."
        )
    if data.dtype != torch.float64:
        raise ValueError(f"A TadaModule works on float64 batches, not {data.dtype}. Leave dtype out.")
    if data.max_dim != view.max_dim:
        raise ValueError(
            f"The data module has max_dim={data.max_dim}, so the module needs "
            f"AtolLayer(n_dims={data.max_dim + 1})."
        )
    if snapshot is None:
        return
    fitted = snapshot.data_settings
    if any(describe(data.settings[name], name) != fitted[name] for name in ("window", "graph")):
        raise ValueError(
            f"This module was fitted with window {fitted['window']} and graph {fitted['graph']}. "
            "Give the data module the same, or fit a new module."
        )


def warn_of_small_batches(data: TadaDataModule, view: TopologyView) -> None:
    codes = getattr(view.encoder, "out_features", 1)
    if data.batch_size < 2 * codes:
        warnings.warn(
            f"Any {codes} codes can rebuild most of a batch of {data.batch_size}, so the encoder will learn "
            f"little. Give the data module a batch_size of at least {4 * codes}.",
            stacklevel=2,
        )


def warn_of_unused(module: "TadaModule", defaults_of: type) -> None:
    defaults = inspect.signature(defaults_of).parameters

    def changed(*names: str) -> list[str]:
        return [name for name in names if getattr(module, name) != defaults[name].default]

    views, view = listed_views(module.views), module.view
    if "topology" not in views and not module._has_own_parts:
        names = [*(["atol"] if module._callers_layers else []), *([] if view.extremes else ["extremes"])]
        _warn(names + changed("min_std"), "no view reads such settings. Add 'topology' to views")
    elif not isinstance(view.head, MahalanobisHead):
        _warn(changed("min_std"), "only a MahalanobisHead reads it")
    if not module.by_gradient:
        _warn(
            changed("learning_rate", "weight_decay"), "this head is fitted in closed form, with no gradient"
        )


def warn_of_unused_graph(data: TadaDataModule, snapshot: Snapshot) -> None:
    is_used = any(getattr(view, "graph", None) is data.graph for view in snapshot.model.scorer.each_view())
    if not is_used and not is_same_graph(data.graph, CorrelationGraph()):
        _warn(["The data module's graph"], "no view reads it. Add 'topology' to views")


def _warn(names: list[str], reason: str) -> None:
    if names:
        warnings.warn(
            f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} unused: {reason}.", stacklevel=4
        )
