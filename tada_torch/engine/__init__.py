"""Rows and a state in, each channel's evidence and the next state out. Tensors only.

Files, streams and exported monitors all run the one `Engine`. These names serve the package's other parts.
"""

from tada_torch.engine.checked import CheckedEngine
from tada_torch.engine.core import Engine, Gauge, State, Steps
from tada_torch.engine.rules import EngineRules

__all__ = ["CheckedEngine", "Engine", "EngineRules", "Gauge", "State", "Steps"]
