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
    """Up to format 4 a head was never lazy, and `threshold` was free for its user to set to a number."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "threshold" and name in self._buffers and not isinstance(value, torch.Tensor):
            value = self.get_buffer(name).new_tensor(torch.nan if value is None else float(value))
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "shrinkage" in state:
            super().__setstate__(state)
            return
        absent = dict.fromkeys(("alpha", "memory", "placement", "recent"))
        threshold = state.pop("threshold", None)
        super().__setstate__(absent | {"lazy": False, "shrinkage": 0.0} | state)
        if "threshold" not in self._buffers:
            self.register_buffer("threshold", self.get_buffer("mean").new_zeros(()), persistent=False)
            self.threshold = threshold


def _progress_of(old: float, fitted: Any) -> float:
    """An averaged copy had centres without any progress, and kept them."""
    return 1.0 if fitted and old <= 0 else old
