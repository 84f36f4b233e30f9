"""How a model of `auto` of format 4 scores a file. This code is frozen, since such scores must not change.

Its alarms came from a tracker of claims on channels, which the latches of `tada_torch.engine` have replaced.
The package reaches it through `replay.replay` alone.
"""
