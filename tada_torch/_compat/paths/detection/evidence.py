from tada_torch._compat.tracked.evidence import Watch
