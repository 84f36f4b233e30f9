"""The state_dicts and pickles of the layers. Like them, this imports nothing of the detector."""

from typing import Any

import torch
from torch import nn


class AtolLayerUpgrade(nn.Module):
    """Format 4 kept a lazy layer's progress in the layer itself, and in its state as `lazy_progress`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        from tada_torch.nn._placement import Placement

        state = {"lazy": False, "_is_shared": False} | state
        for flag in ("_has_centers", "_is_provisional", "_is_placed"):
            state.pop(flag, None)
        progress = state.pop("_progress", 0.0)
        super().__setstate__(state)
        if not hasattr(self, "placement"):
            fitted = state["_buffers"]["fitted"]
            self.placement: Any = Placement().to(fitted.device).train(self.training) if self.lazy else None
            if self.placement is not None:
                self.placement.set_progress(_progress_of(progress, fitted))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if (old := state_dict.pop(prefix + "lazy_progress", None)) is not None:
            progress = _progress_of(float(old), state_dict.get(prefix + "fitted", False))
            state_dict[prefix + "placement.progress"] = torch.tensor(progress, device=old.device).float()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class MahalanobisHeadUpgrade(nn.Module):
    """Up to format 4 a head had none of these."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        absent = dict.fromkeys(("alpha", "_alpha", "memory", "placement", "recent"))
        added = absent | {"lazy": False, "shrinkage": 0.0, "_drops_many": False}
        super().__setstate__(state if "_alpha" in state else added | state)


def _progress_of(old: float, fitted: Any) -> float:
    """An averaged copy had centres without any progress, and kept them."""
    return 1.0 if fitted and old <= 0 else old
