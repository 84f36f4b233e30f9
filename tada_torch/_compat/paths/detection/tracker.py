from tada_torch._compat.tracked.tracker import Claim, Event, Tracker
