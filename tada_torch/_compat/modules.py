"""The state_dicts and pickles of torch modules. Neither says its format, so each goes by what it lacks."""

from typing import Any

import torch
from torch import Tensor, nn

# Up to format 3, a subclass of a built-in view was fitted by these even if it had changed the formula. Its
# stored state holds for them alone.
RELEASED_FAST_PATHS = ("summarise_series", "summarise_stretch")
# The constants of release 0.3.0, which must not follow the present defaults.
_MIN_STD, _N_EXTREMES, _LINEAR_MARGIN, _LOG_GAIN = 0.03, 4, 2.0, 100.0


class ScorerUpgrade(nn.Module):
    """Up to format 3 there were no checks, and a flag stood for the fusion. 1 and 2 lack the weights."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"weights": [1.0] * state["n_views"], "margins": [0.0] * state["n_views"]} | state
        for name in ("checks", "running"):
            if name not in state["_modules"]:
                state[name] = None
        is_logarithmic = state.pop("logarithmic", False)
        super().__setstate__(state)
        if "fusion" not in self._modules:
            from tada_torch.nn.views.fusion import Fusion, LogFusion

            fusion = LogFusion(state["n_views"], _LOG_GAIN) if is_logarithmic else Fusion(_LINEAR_MARGIN)
            for view in self.modules():
                if hasattr(view, "summarise") and not type(view).__module__.startswith("tada_torch."):
                    vars(view)["valid_fast_paths"] = list(RELEASED_FAST_PATHS)
            self.fusion: Any = fusion.to(state["_buffers"]["scales"]).train(self.training)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if hasattr(self.fusion, "gains") and prefix + "scales" in state_dict:
            state_dict.setdefault(prefix + "fusion.origins", torch.zeros_like(self.fusion.origins))
            state_dict.setdefault(prefix + "fusion.gains", torch.full_like(self.fusion.gains, _LOG_GAIN))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


# The checks' constants up to format 4.
CHECK_RULES = {
    "run_factor": 4.0,
    "least_run": 6.0,
    "least_still": 3.75,
    "least_readings": 8,
    "across_holes": False,
    "most_turns": 1e30,
}


class PlainChecksUpgrade(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(CHECK_RULES | state)


class TopologyViewUpgrade(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        # On the instance, since TorchScript does not see the defaults of a class.
        added = {"n_channels": 0, "min_std": _MIN_STD, "keeps_centers": False}
        super().__setstate__(added | state | {"n_extremes": _N_EXTREMES})
        if "refittable" not in state:
            self._take_traits_from_head()  # type: ignore[operator]


class ResidualViewUpgrade(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"coupled": True, "inputs": []} | state)


class ForecasterUpgrade(nn.Module):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"inputs": []} | state)


class ExtremesUpgrade(nn.Module):
    """Format 1 may lack the count of merges. That is never positive, so a limit of 1 leaves it out."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _add_merge_count(self._buffers, "")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        _add_merge_count(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class LevelViewUpgrade(nn.Module):
    """Formats 1 and 2 know nothing of single rows. Their thresholds were set with a missing surprise as 0."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "reach" not in self._buffers:
            self._buffers.update(_row_state(state["_buffers"]["whitening"], state["window"]))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if prefix + "reach" not in state_dict and prefix + "whitening" in state_dict:
            added = _row_state(state_dict[prefix + "whitening"], vars(self)["window"])
            state_dict.update({prefix + name: value for name, value in added.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _add_merge_count(state: dict[str, Any], prefix: str) -> None:
    for name in (prefix + "limits", prefix + "deviations"):
        if name in state and len(state[name]) == _N_EXTREMES - 1:
            state[name] = torch.cat([state[name], state[name].new_ones(1)])


def _row_state(whitening: Tensor, window: int) -> dict[str, Tensor]:
    zeros = torch.zeros_like(whitening[0])
    return {"reach": zeros + window, "row_bias": zeros, "row_whitening": (zeros + 1).diag()}
