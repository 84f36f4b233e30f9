"""Views, each one way of finding a window unusual, and the `Scorer` that joins their scores."""

from tada_torch.nn.views.base import View
from tada_torch.nn.views.forecast import ForecastView
from tada_torch.nn.views.level import LevelView
from tada_torch.nn.views.pairs import PairsView
from tada_torch.nn.views.scorer import Scorer
from tada_torch.nn.views.signals import SignalsView
from tada_torch.nn.views.swing import SwingView
from tada_torch.nn.views.topology import TopologyView

__all__ = [
    "ForecastView",
    "LevelView",
    "PairsView",
    "Scorer",
    "SignalsView",
    "SwingView",
    "TopologyView",
    "View",
]
