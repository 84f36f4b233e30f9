from tada_torch._compat.tracked.recent import RecentPast
