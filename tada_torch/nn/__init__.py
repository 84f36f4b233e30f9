"""Modules that learn from diagrams: the ATOL layer, heads, views and the scorer that joins them."""

from tada_torch.nn.atol import AtolLayer
from tada_torch.nn.features import TopologicalFeatures
from tada_torch.nn.mahalanobis import MahalanobisHead
from tada_torch.nn.neural import AutoencoderHead, ConvEncoder, MlpHead
from tada_torch.nn.views import ForecastView, LevelView, PairsView, Scorer, SwingView, TopologyView, View

__all__ = [
    "AtolLayer",
    "AutoencoderHead",
    "ConvEncoder",
    "ForecastView",
    "LevelView",
    "MahalanobisHead",
    "MlpHead",
    "PairsView",
    "Scorer",
    "SwingView",
    "TopologicalFeatures",
    "TopologyView",
    "View",
]
