"""The three detectors: the constants and the steps in which the paper's, the residual and `auto` differ.

These modules serve the package's other parts, not its users.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from tada_torch.nn import Scorer
from tada_torch.nn.views.fusion import LogFusion
from tada_torch.recipes.auto import AutoRecipe
from tada_torch.recipes.base import Recipe, TrainingData
from tada_torch.recipes.paper import PaperRecipe
from tada_torch.recipes.residual import ResidualRecipe
from tada_torch.recipes.rows import RowScores

_BY_NAME: dict[str, type[Recipe]] = {kind.name: kind for kind in (PaperRecipe, ResidualRecipe, AutoRecipe)}

__all__ = [
    "AutoRecipe",
    "PaperRecipe",
    "Recipe",
    "ResidualRecipe",
    "RowScores",
    "TrainingData",
    "recipe_for",
    "recipe_from_plain",
    "recipe_to_plain",
]


def recipe_for(scorer: Scorer) -> Recipe:
    """The recipe of a new fit. Only `auto` brings checks; other views go by the fusion that they ask for."""
    if scorer.checks is not None:
        return AutoRecipe()
    return ResidualRecipe() if isinstance(scorer.fusion, LogFusion) else PaperRecipe()


def recipe_to_plain(recipe: Recipe) -> dict[str, Any]:
    return {"name": recipe.name, "constants": asdict(recipe)}


def recipe_from_plain(plain: Mapping[str, Any]) -> Recipe:
    """Every constant comes from the file, so that retuning a default changes no stored model."""
    kind, constants = _BY_NAME[plain["name"]], plain["constants"]
    return kind(**{field.name: constants[field.name] for field in fields(kind)})
