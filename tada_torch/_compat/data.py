"""Pickles of Lightning's datasets and data modules."""

from typing import Any

import torch


class DatasetUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        n_classes = 0 if state.get("labels") is None else 2
        vars(self).update({"dtype": torch.float64, "n_classes": n_classes} | state)


class DataModuleUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_dtype": None} | state
        if "splits" in state:
            vars(self).update(state)
            return
        from tada_torch.training._splits import Splits

        # Tables and datasets are built again. A module may have written over the window and the stride.
        rebuilt = ("window", "stride", "_settings", "_sources", "_reader", "_spans", "_tables", "_known")
        vars(self).update(
            {
                name: value
                for name, value in state.items()
                if name not in (*rebuilt, "_channels", "_batch_graph")
            },
            settings=state.get("_settings") or {name: state[name] for name in ("window", "stride", "graph")},
            splits=Splits(state["_sources"], state["_reader"]),
            _datasets={},
        )
