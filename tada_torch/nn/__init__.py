"""Modules that learn from diagrams: the ATOL layer, heads, views and the scorer that joins them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tada_torch._compat import old_paths
from tada_torch.nn.atol import AtolLayer
from tada_torch.nn.features import SignalFeatures, TopologicalFeatures
from tada_torch.nn.mahalanobis import MahalanobisHead
from tada_torch.nn.neural import AutoencoderHead, ConvEncoder, MlpHead

if TYPE_CHECKING:
    from tada_torch.nn.views import (
        ForecastView,
        LevelView,
        PairsView,
        Scorer,
        SignalsView,
        SwingView,
        TopologyView,
        View,
    )
    from tada_torch.nn.views.base import Evidence
    from tada_torch.nn.views.layout import Layout, Stretch

__all__ = [
    "AtolLayer",
    "AutoencoderHead",
    "ConvEncoder",
    "Evidence",
    "ForecastView",
    "Layout",
    "LevelView",
    "MahalanobisHead",
    "MlpHead",
    "PairsView",
    "Scorer",
    "SignalFeatures",
    "SignalsView",
    "Stretch",
    "SwingView",
    "TopologicalFeatures",
    "TopologyView",
    "View",
]

__path__.append(old_paths("nn"))


def __getattr__(name: str) -> Any:
    """The views load on first use, so that a layer brings nothing of the detector with it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = {"Evidence": "views.base", "Layout": "views.layout", "Stretch": "views.layout"}.get(name, "views")
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return list(__all__)
