"""Plain checks on each channel by itself, with limits that are learned from the training data.

They follow the tests that ocean observatories run on every sensor (IOOS QARTOD): gross range, spike, flat
line and attenuated signal. These names serve the package's other parts, not its users.
"""

from tada_torch._compat import old_paths
from tada_torch.nn.checks.plain import PlainChecks

__all__ = ["PlainChecks"]

__path__.append(old_paths("nn/checks"))
