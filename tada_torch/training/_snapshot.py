"""A module's views as a fitted model on the CPU, which checkpoints hold and detectors take.

A `TadaModule` trains one live view. The snapshot has a copy of it beside the other views, with thresholds
that hold for the weights of that copy. When the weights move on, it is taken again.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tada_torch.fitting.assembly import assemble
from tada_torch.fitting.fit import fit, rescore
from tada_torch.fitting.folds import estimate_view
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.schema import InputSchema
from tada_torch.fitting.scoring import layouts_of
from tada_torch.io.models import describe
from tada_torch.nn import Scorer, TopologyView, View
from tada_torch.recipes import Recipe, recipe_for
from tada_torch.topology import CorrelationGraph
from tada_torch.training._graphs import (
    AbsentGraph,  # noqa: F401  Old pickles look for it here.
    absent_graphs,
    copy_sharing_graphs,
    set_graph,
)
from tada_torch.training.data import TadaDataModule
from tada_torch.training.dataset import BatchPlan

# Marks the views that the name "topology" makes, until they get the data module's graph.
_BY_NAME = CorrelationGraph()


@dataclass(frozen=True)
class Goal:
    """What the module asks of its snapshot."""

    by_gradient: bool  # whether the live view is trained after the fit
    alpha: float
    contamination: float
    refits_head: bool  # whether only its encoder is trained, so that the head must follow in closed form


@dataclass(frozen=True)
class Snapshot:
    model: FittedModel
    place: int | None  # of the live view among the model's views, if it is one of them
    data_settings: dict[str, Any]  # of the data module that the model was fitted on, as plain data

    @classmethod
    def fitted(
        cls, live: TopologyView, params: dict[str, Any], is_required: bool, data: TadaDataModule, goal: Goal
    ) -> "Snapshot":
        """Fit the views of a detector with these `params`, and `live` in place, with all ranks at work."""
        schema = data.splits.schema("train")
        lengths = [len(rows) for rows in data.splits.series("train", schema, window=1)]
        assembled = assemble(params | {"graph": _BY_NAME}, schema, lengths, sum(lengths))
        scorer, place = _with_live_view(assembled, live, is_required, data, goal)
        data.prepare_fit(_plan(scorer, place, schema, data, goal))

        recipe = recipe_for(scorer)
        train = data.training_data("train", schema, scorer.window, goal.contamination, by_all_ranks=True)
        result = fit(scorer.eval(), train, recipe)
        copied = copy_sharing_graphs(scorer)
        if goal.by_gradient:
            model = _calibrated(copied, recipe, schema, data, goal)
        else:
            model = replace(result, scorer=copied).model(schema, goal.alpha, "mean")
        return cls(model, place, _plain(data.settings))

    @classmethod
    def of_view(cls, view: TopologyView, data: TadaDataModule, goal: Goal) -> "Snapshot":
        """For a copy of the live view whose weights came as a bare state_dict, with no model round them."""
        schema = data.splits.schema("train")
        view.window = data.window
        set_graph(view, data.graph)
        scorer = Scorer([view], schema.channels, data.stride)
        return cls(_calibrated(scorer, recipe_for(scorer), schema, data, goal), 0, _plain(data.settings))

    def with_view(self, view: TopologyView, data: TadaDataModule, goal: Goal) -> "Snapshot":
        """Taken again, with this copy of the live view."""
        assert self.place is not None
        scorer = copy_sharing_graphs(self.model.scorer)
        view.window = scorer.views[self.place].window
        set_graph(view, scorer.views[self.place].graph)
        scorer.views[self.place] = view
        if goal.refits_head:
            train = data.training_data("train", self.model.schema, scorer.window, goal.contamination)
            estimate_view(view.eval(), layouts_of(scorer, train.series, train.shared)[self.place])
        return replace(self, model=_calibrated(scorer, self.model.recipe, self.model.schema, data, goal))

    @property
    def live_copy(self) -> Any:
        return None if self.place is None else self.model.scorer.views[self.place]

    @property
    def has_live_view_only(self) -> bool:
        return self.place is not None and self.model.scorer.n_views == 1

    def holds_for(self, weights: Mapping[str, Tensor]) -> bool:
        copied = {} if self.place is None else self.live_copy.state_dict()
        return all(torch.equal(weights[name].cpu(), value) for name, value in copied.items())

    def batch_plan(self, data: TadaDataModule, goal: Goal) -> BatchPlan:
        return _plan(self.model.scorer, self.place, self.model.schema, data, goal)

    def to_plain(self) -> dict[str, Any]:
        header, tensors = self.model.to_plain()
        return {"place": self.place, "data": self.data_settings, "model": header, "tensors": tensors}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], live: TopologyView, views: Any) -> "Snapshot":
        """The user's own parts come from the module, and their graph function later from a data module."""
        parts: dict[str, Any] = {
            "atol": live.atol,
            "head": live.head,
            "encoder": live.encoder,
            "graph": absent_graphs(stored["model"]),
        }
        parts["views"] = [] if isinstance(views, str) else [view for view in views if isinstance(view, View)]
        model = FittedModel.from_plain(stored["model"], stored["tensors"], parts)
        model.scorer.cpu()
        return cls(model, stored["place"], stored["data"])


@contextmanager
def plain_defaults() -> Iterator[None]:
    """Lightning makes its root device and its precision torch's defaults. Fitting wants neither."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32 if dtype.itemsize < 4 else dtype)
    try:
        with torch.device("cpu"):
            yield
    finally:
        torch.set_default_dtype(dtype)


def _with_live_view(
    scorer: Scorer, live: TopologyView, is_required: bool, data: TadaDataModule, goal: Goal
) -> tuple[Scorer, int | None]:
    """`live` takes the place of the longest view that the name "topology" made, or is added if required."""
    views: list[Any] = scorer.each_view()
    places = [index for index, view in enumerate(views) if getattr(view, "graph", None) is _BY_NAME]
    for index in places:
        set_graph(views[index], data.graph)
    if goal.by_gradient:  # Batches hold the scorer's windows, so a view that trains on them must have those.
        places = [index for index in places if views[index].window == scorer.window]
    if not places and not is_required:
        return scorer, None
    place = max(places, key=lambda index: views[index].window, default=len(views))
    live.window = views[place].window if places else scorer.window
    set_graph(live, data.graph)
    views[place : place + 1] = [live]
    return scorer.with_views(views), place


def _plan(
    scorer: Scorer, place: int | None, schema: InputSchema, data: TadaDataModule, goal: Goal
) -> BatchPlan:
    """Batches hold diagrams if the live view takes them, and raw windows if anything else needs those."""
    live = None if place is None else scorer.views[place]
    is_only_view = live is not None and scorer.n_views == 1
    graph = live.graph if live is not None and (is_only_view or goal.by_gradient) else None
    needs_windows = live is None or not is_only_view or live.encoder is not None
    return BatchPlan(
        scorer.window, data.stride_in_rows(schema) or scorer.stride, graph, needs_windows, schema
    )


def _calibrated(
    scorer: Scorer, recipe: Recipe, schema: InputSchema, data: TadaDataModule, goal: Goal
) -> FittedModel:
    """Thresholds for a fitted scorer. It needs no other rank, so a checkpoint may ask at any time."""
    # A trained head cannot be refitted block by block, so the validation split is its unseen data.
    split = "val" if goal.by_gradient and data.has("val") else "train"
    rows = data.training_data(split, schema, scorer.window, goal.contamination)
    result = rescore(scorer.cpu().eval(), rows, recipe, is_unseen=split == "val")
    labels = data.splits.labels(split, schema, scorer.window) if goal.by_gradient else None
    return result.model(schema, goal.alpha, "mean", labels)


def _plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: describe(value, name) for name, value in settings.items()}
