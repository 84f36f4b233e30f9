"""The headers of model files, stream states and checkpoints. Tensors are upgraded by `modules`."""

import copy
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from tada_torch._compat.modules import CHECK_RULES, RELEASED_FAST_PATHS
from tada_torch.io.models import build
from tada_torch.nn import Scorer
from tada_torch.recipes import AutoRecipe, PaperRecipe, ResidualRecipe, recipe_for

# Up to format 3 a model stored no recipe, and these constants stood in the code. They never change.
_RELEASED_RECIPES: dict[str, dict[str, Any]] = {
    "paper": {
        "margin": 2.0,
        "least_deviation": 1e-6,
        "episode_deviations": 3.0,
        "episode_quantile": 0.995,
        "least_normal_share": 0.25,
        "habit_episodes": 5,
        "habit_factor": 4.0,
        "habit_span": 0.5,
        "merge_share": 0.5,
    },
    "residual": {
        "log_gain": 100.0,
        "least_log_deviation": 0.02,
        "rescaled_log_deviation": 0.1,
        "scan_share": 0.4,
        "least_episode_rows": 32,
        "plateau_deviations": 8.0,
        "most_episodes": 4,
        "scan_factor": 2.0,
        "training_factor": 5.0,
        "threshold_factor": 2.0,
        "most_ignored_share": 0.75,
        "least_independent_rows": 16,
        "mean_factor": 1.6,
        "merge_share": 0.25,
        "raised_quantile": 0.9,
        "envelope_edge": 0.2,
        "most_edge_factor": 2.0,
        "mean_edge": 0.3,
    },
}
# And these up to format 4.
_UNSTORED: dict[str, Any] = {
    **{"windows_remembered": 16, "strides_remembered": 64, "reviews": 12, "fault_strength": 2.0},
    **{"lasting_span": 0.25, "lasting_share": 0.9, "recurring_span": 0.75, "recurring_share": 0.6},
    **{"usual_quantile": 0.75, "usual_strength": 0.6, "least_moving": 0.5, "least_windows": 12},
    **CHECK_RULES,
    "onset_share": 1 / 3,
    "has_tracker": True,
}


def released_recipe(scorer: Scorer) -> dict[str, Any]:
    """The recipe that a model of formats 1 to 3 was fitted by, as plain data."""
    name = recipe_for(scorer).name
    return upgraded_recipe({"name": name, "constants": _RELEASED_RECIPES[name]})


def upgraded_recipe(old: Mapping[str, Any]) -> dict[str, Any]:
    """The constants of events change no score of such a model, so they are the present ones."""
    present = next(
        asdict(kind()) for kind in (PaperRecipe, ResidualRecipe, AutoRecipe) if kind.name == old["name"]
    )
    return {"name": old["name"], "constants": present | _UNSTORED | old["constants"]}


def released_schema(old: Mapping[str, Any], channels: list[str]) -> dict[str, Any]:
    """Format 3 has these beside the scorer, and the earlier ones have only `named`."""
    options, holds = old.get("reader_options") or {}, old.get("holds") or {}
    return {
        "channels": list(channels),
        "named": old["named"],
        "period": old.get("period"),
        "options": options,
        "holds": holds,
    }


def upgraded_header(header: dict[str, Any], parts: Mapping[str, Any]) -> dict[str, Any]:
    """The header of one model, in the present format."""
    if "recipe" in header:
        return header | {"recipe": upgraded_recipe(header["recipe"])}
    scorer = build(header["scorer"], parts)  # Only the class of a user's view says what it asks for.
    header = copy.deepcopy(header)
    _keep_fast_paths(header)
    return header | {"recipe": released_recipe(scorer), "schema": released_schema(header, scorer.channels)}


def _keep_fast_paths(blueprint: Any) -> None:
    if isinstance(blueprint, dict) and blueprint.get("own") == "views":
        blueprint["settings"]["valid_fast_paths"] = list(RELEASED_FAST_PATHS)
    elif isinstance(blueprint, dict | list):
        for part in blueprint.values() if isinstance(blueprint, dict) else blueprint:
            _keep_fast_paths(part)


def upgraded_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    """Our entry in a checkpoint. Formats 1 and 2 hold one topology view, and no settings of the data."""
    if stored.get("data"):
        return stored
    return stored | {"place": 0, "data": settings_of_one_view(stored["model"]["scorer"])}


def settings_of_one_view(scorer: dict[str, Any]) -> dict[str, Any]:
    """What the data module must have been, from the blueprint of a scorer with one topology view."""
    view = scorer["args"]["views"][0]["args"]
    return {"window": view["window"], "stride": scorer["args"]["stride"], "graph": view["graph"]}
