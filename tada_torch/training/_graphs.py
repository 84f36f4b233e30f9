"""Graph functions across copies and checkpoints. A user's own is code, which a checkpoint does not hold."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from tada_torch.io.models import build, describe, roles_in
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Graph


class AbsentGraph:
    """Stands for a user's graph function after loading, until a data module or `to_detector` brings it."""

    def __init__(self, blueprint: dict[str, Any]) -> None:
        self.blueprint, self.__name__ = blueprint, blueprint.get("name")

    def __call__(self, windows: Tensor) -> Tensor:
        return build(self.blueprint, {})(windows)


def absent_graphs(header: dict[str, Any]) -> list[AbsentGraph]:
    """A stand-in for each graph function of the user's own in a stored model."""
    graphs = (view.get("args", {}).get("graph") or {} for view in header["scorer"]["args"]["views"])
    return [AbsentGraph(graph) for graph in graphs if "own" in graph]


def restore_graphs(scorer: Scorer, graph: Graph | None) -> None:
    for view in list(_with_graphs(scorer)):
        if isinstance(view.graph, AbsentGraph):
            set_graph(view, build(view.graph.blueprint, {"graph": graph}))


def set_graph(view: Any, graph: Graph) -> None:
    del view.graph  # torch does not let a function take the place of a module.
    view.graph = graph


def is_same_graph(one: Graph | None, other: Graph | str | None) -> bool:
    """Built-in graphs are the same if their settings are. Of the user's own, two may share a name."""
    return one is other or (describe(one) == describe(other) and not roles_in(describe(one)))


def copy_sharing_graphs(scorer: Scorer) -> Scorer:
    """A deep copy with the very same graphs, so that their diagrams are still found in the data module."""
    return copy.deepcopy(scorer, {id(view.graph): view.graph for view in _with_graphs(scorer)})


def _with_graphs(scorer: Scorer) -> Iterator[Any]:
    return (module for module in scorer.modules() if hasattr(module, "graph"))
