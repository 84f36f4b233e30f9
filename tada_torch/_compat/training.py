"""Pickles of Lightning modules."""

from typing import Any

from tada_torch._compat.files import settings_of_one_view
from tada_torch.io.models import describe


class ModuleUpgrade:
    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        state = {"encoder_loss": None} | state
        if "_snapshot" in state:
            super().__setstate__(state)  # type: ignore[misc]
            return
        from tada_torch.training._snapshot import Snapshot

        added: dict[str, Any] = {
            "min_std": 0.03,
            "views": ("topology",),
            "_has_own_parts": True,
            "_first_step": 0,
        }
        new: dict[str, Any] = added | state | {"_snapshot": None, "_is_fit_due": False, "_callers_layers": []}
        model, place, settings = new.pop("_model"), new.pop("_place", 0), new.pop("_data_settings", None)
        if model is not None:
            new["_snapshot"] = Snapshot(
                model, place, settings or settings_of_one_view(describe(model.scorer))
            )
        super().__setstate__(new)  # type: ignore[misc]
        if "_place" not in state:  # Formats 1 and 2 kept these on the module.
            self.view.min_std, self.view.keeps_centers = self.min_std, state.get("_keeps_centers", False)
