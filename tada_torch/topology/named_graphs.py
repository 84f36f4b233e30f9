"""The graphs that can be asked for by name."""

from collections.abc import Callable

from torch import Tensor

from tada_torch._checks import one_of
from tada_torch.topology.graphs import CorrelationGraph, PrewhitenedGraph, SpearmanGraph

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
