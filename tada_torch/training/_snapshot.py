"""A module's views as a fitted, calibrated scorer on the CPU, which checkpoints hold and detectors take."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch.fitting.assembly import assemble
from tada_torch.fitting.calibration import training_anomalies
from tada_torch.fitting.folds import held_out_scores
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.order import fit_scorer
from tada_torch.fitting.scoring import layouts_of, view_scores
from tada_torch.io.models import build
from tada_torch.nn import Scorer, TopologyView
from tada_torch.nn.views.layout import Layout
from tada_torch.training.data import TadaDataModule

# The windows that views were fitted on, and their held-out scores.
HeldOut = tuple[list[Layout], list[np.ndarray]]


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


def arrange(
    live: TopologyView, params: dict[str, Any], data: TadaDataModule, required: bool, trained: bool
) -> tuple[Scorer, int | None]:
    """The detector's scorer for `params`, with the `live` view in place of its longest of that name.

    If there is no such place, a `required` view is added. Also gives the live view's index.
    """
    lengths = [len(values) for values in data._series("train", window=1)]
    scorer = assemble(params, data._reading("train"), lengths, sum(lengths))
    views: list[Any] = scorer.each_view()
    # Batches hold the scorer's windows, so a view that trains on batches must have those too.
    places = [
        index
        for index, view in enumerate(views)
        if view.name == live.name and (view.window == scorer.window or not trained)
    ]
    if not (places or required):
        return scorer, None
    index = max(places, key=lambda index: views[index].window, default=len(views))
    del live.graph  # A function cannot take the place of a module.
    live.window, live.graph = (
        (views[index].window, views[index].graph) if places else (scorer.window, data.graph)
    )
    views[index : index + 1] = [live]
    return scorer.with_views(views), index


def fit_views(scorer: Scorer, data: TadaDataModule, contamination: float) -> HeldOut:
    """Fit every view, with all ranks at work."""
    with torch.no_grad():
        return fit_scorer(scorer, data._series("train"), data._shared(data._ranks()), contamination)[:2]


@torch.no_grad()
def calibrated(
    scorer: Scorer,
    data: TadaDataModule,
    trained: bool,
    alpha: float,
    contamination: float,
    held_out: HeldOut | None = None,
) -> FittedModel:
    """A calibrated copy of a fitted scorer. It needs no other rank, so a checkpoint may ask at any time."""
    # A trained head cannot be refitted block by block, so the validation split is its unseen data.
    split = "val" if trained and data.has("val") else "train"
    layouts = layouts_of(scorer, data._series(split), data._shared())
    graphs = {id(view.graph): view.graph for view in with_graphs(scorer)}
    scorer = copy.deepcopy(scorer, graphs).cpu().eval()
    if split == "val":
        scores = view_scores(scorer, layouts)
    elif held_out is None or (trained and held_out[0][0].n_rows < layouts[0].n_rows):
        scores = list(map(held_out_scores, scorer.each_view(), layouts))
    else:
        layouts, scores = held_out
    ignored = training_anomalies(scorer, layouts, scores, contamination)
    for index, layout in enumerate(layouts if trained else []):
        shares = data._anomalous_shares(split, layout)
        if shares is not None and (shares == 0).any():
            ignored[index] = shares > 0
    return FittedModel.complete(scorer, data._reading(split), layouts, scores, ignored, alpha, "mean")


def with_graphs(scorer: Scorer) -> Iterator[Any]:
    return (module for module in scorer.modules() if hasattr(module, "graph"))


class AbsentGraph:
    """Stands for a user's graph function after loading, until a data module or `to_detector` brings it."""

    def __init__(self, blueprint: dict[str, Any]) -> None:
        self.blueprint, self.__name__ = blueprint, blueprint.get("name")

    def __call__(self, windows: Tensor) -> Tensor:
        return build(self.blueprint, {})(windows)


def absent_graph(header: dict[str, Any]) -> AbsentGraph | None:
    """The stand-in for the user's graph function in a stored model, if it has one."""
    graphs = (view.get("args", {}).get("graph") or {} for view in header["scorer"]["args"]["views"])
    return next((AbsentGraph(graph) for graph in graphs if "own" in graph), None)


def restore_graphs(scorer: Scorer, graph: Callable[[Tensor], Tensor] | None) -> None:
    for view in list(with_graphs(scorer)):
        if isinstance(view.graph, AbsentGraph):
            view.graph = build(view.graph.blueprint, {"graph": graph})
