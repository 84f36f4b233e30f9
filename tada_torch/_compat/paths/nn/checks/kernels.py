from tada_torch._compat.tracked.meter import Meter
