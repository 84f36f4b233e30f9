"""The stream as a module that TorchScript compiles. Users get it by `export(path, stream=True)`."""

from tada_torch.detection.monitor._bare import BareWatch
from tada_torch.detection.monitor._checked import CheckedWatch
from tada_torch.detection.monitor._module import Monitor

__all__ = ["BareWatch", "CheckedWatch", "Monitor"]
