"""From a detector's parameters to its unfitted scorer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from tada_torch._checks import one_of, whole_number
from tada_torch.nn import AtolLayer, LevelView, MahalanobisHead, Scorer, SwingView, TopologyView
from tada_torch.nn.level import STATISTICS
from tada_torch.nn.scorer import View
from tada_torch.topology import CorrelationGraph, PrewhitenedGraph, SpearmanGraph
from tada_torch.topology.persistence import check_homology
from tada_torch.topology.windows import REVERSALS

_VIEWS = ("topology", "level", "swing")
_GRAPHS: dict[str, Callable[[], Callable[[Tensor], Tensor]]] = {
    "correlation": CorrelationGraph,
    "absolute": lambda: CorrelationGraph(absolute=True),
    "spearman": SpearmanGraph,
    "prewhitened": PrewhitenedGraph,
}


def resolve_graph(graph: str | Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    if graph == "coherence":
        raise ValueError(
            "Coherence needs a band. Pass graph=CoherenceGraph(band=(low, high), sample_rate=...)."
        )
    return graph if callable(graph) else _GRAPHS[one_of("graph", graph, _GRAPHS)]()


def assemble(params: dict[str, Any], channels: list[str]) -> Scorer:
    """One view of each kind for each window size."""
    sizes = [whole_number("window", size, 2) for size in _listed("window", params["window"])]
    kinds = [one_of("views", kind, _VIEWS) for kind in _listed("views", params["views"])]
    one_of("reversal", params["reversal"], REVERSALS)
    check_homology(len(channels), params["max_dim"])
    seed = params["random_state"]
    if isinstance(seed, np.random.RandomState | np.random.Generator):
        raise ValueError("random_state must be a whole number or None. Draw a seed from your generator.")
    views: list[View] = []
    for size in sizes:
        if "topology" in kinds:
            options = {name: params[name] for name in ("kernel", "weighting", "lloyd", "restarts")}
            atol = AtolLayer(params["n_centers"], params["max_dim"] + 1, random_state=seed, **options)
            head = MahalanobisHead(atol.out_features, params["contamination"], random_state=seed)
            views.append(
                TopologyView(
                    size, atol, head, graph=resolve_graph(params["graph"]), extremes=params["extremes"]
                )
            )
        if "level" in kinds:
            views += [
                LevelView(size, len(channels), statistic, params["contamination"]) for statistic in STATISTICS
            ]
        if "swing" in kinds:
            views.append(SwingView(size, len(channels)))
    return Scorer(views, channels, params["stride"]).eval()


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} needs at least one value and none twice, got {value!r}.")
    return values
