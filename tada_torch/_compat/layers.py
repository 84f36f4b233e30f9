"""The state_dicts and pickles of the layers. Like them, this imports nothing of the detector."""

from typing import Any

from torch import nn


class AtolLayerUpgrade(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        flags = dict.fromkeys(("lazy", "_has_centers", "_is_provisional", "_is_placed", "_is_shared"), False)
        super().__setstate__(flags | {"_progress": 0.0} | state)
