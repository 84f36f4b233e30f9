"""Find faults in multivariate time series, above all changes in how channels depend on each other."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tada_torch._compat import old_paths

if TYPE_CHECKING:
    from tada_torch.detection import TadaDetector
    from tada_torch.io.models import export_onnx
    from tada_torch.io.series import read_series
    from tada_torch.nn import AtolLayer, MahalanobisHead, Scorer, SignalFeatures, TopologicalFeatures
    from tada_torch.topology import (
        Diagrams,
        cloud_diagrams,
        correlation_graphs,
        diagram_distance,
        graph_diagrams,
        image_diagrams,
        rips_diagrams,
        signal_diagrams,
    )
    from tada_torch.training import TadaDataModule, TadaModule

__version__ = "0.5.0"

__path__.append(old_paths())

__all__ = [
    "AtolLayer",
    "Diagrams",
    "MahalanobisHead",
    "Scorer",
    "SignalFeatures",
    "TadaDataModule",
    "TadaDetector",
    "TadaModule",
    "TopologicalFeatures",
    "cloud_diagrams",
    "correlation_graphs",
    "diagram_distance",
    "export_onnx",
    "graph_diagrams",
    "image_diagrams",
    "read_series",
    "rips_diagrams",
    "signal_diagrams",
]

# Loaded on first use, so that a layer costs no lightning import and `tada --help` no torch import.
_HOMES = {
    "AtolLayer": "nn",
    "Diagrams": "topology",
    "MahalanobisHead": "nn",
    "Scorer": "nn",
    "SignalFeatures": "nn",
    "TadaDataModule": "training",
    "TadaDetector": "detection",
    "TadaModule": "training",
    "TopologicalFeatures": "nn",
    "cloud_diagrams": "topology",
    "correlation_graphs": "topology",
    "diagram_distance": "topology",
    "export_onnx": "io.models",
    "graph_diagrams": "topology",
    "image_diagrams": "topology",
    "read_series": "io.series",
    "rips_diagrams": "topology",
    "signal_diagrams": "topology",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
