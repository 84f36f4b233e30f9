"""Windows, graphs and persistence diagrams. Tensors in, tensors out; nothing here learns."""

from tada_torch.topology.clouds import cloud_diagrams, delay_embedding
from tada_torch.topology.diagrams import Diagrams, collate_diagrams
from tada_torch.topology.distances import diagram_distance
from tada_torch.topology.graphs import (
    CoherenceGraph,
    CorrelationGraph,
    PrewhitenedGraph,
    SpearmanGraph,
    correlation_graphs,
)
from tada_torch.topology.heat import heat_kernel_signature
from tada_torch.topology.images import image_diagrams
from tada_torch.topology.networks import graph_diagrams
from tada_torch.topology.persistence import rips_diagrams
from tada_torch.topology.series import series_diagrams
from tada_torch.topology.signals import signal_diagrams
from tada_torch.topology.windows import sliding_windows, to_timestamps

__all__ = [
    "CoherenceGraph",
    "CorrelationGraph",
    "Diagrams",
    "PrewhitenedGraph",
    "SpearmanGraph",
    "cloud_diagrams",
    "collate_diagrams",
    "correlation_graphs",
    "delay_embedding",
    "diagram_distance",
    "graph_diagrams",
    "heat_kernel_signature",
    "image_diagrams",
    "rips_diagrams",
    "series_diagrams",
    "signal_diagrams",
    "sliding_windows",
    "to_timestamps",
]
