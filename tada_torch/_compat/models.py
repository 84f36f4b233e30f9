"""Pickles of fitted models. The live classes import this, so it imports them late."""

from typing import Any, NamedTuple

from torch import Tensor

from tada_torch._compat import is_present


class Baseline(NamedTuple):
    """How formats 1 and 2 hold a topology view's baseline."""

    mean: Tensor
    deviation: Tensor
    presence: Tensor
    points: Tensor


class FittedModelUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from tada_torch._compat.files import released_recipe, released_schema, upgraded_recipe
        from tada_torch.fitting.schema import InputSchema
        from tada_torch.recipes import recipe_from_plain

        if old := state.get("recipe"):
            is_old = not is_present(vars(old))
            recipe = (
                recipe_from_plain(upgraded_recipe({"name": old.name, "constants": vars(old)}))
                if is_old
                else old
            )
            vars(self).update(state, recipe=recipe)
            return
        scorer = state["scorer"]
        vars(self).update(
            {name: state.get(name) for name in ("scorer", "calibration", "normal", "profile")},
            recipe=recipe_from_plain(released_recipe(scorer)),
            schema=InputSchema(**released_schema(state, scorer.channels)),
            baselines={
                i: b._asdict() if isinstance(b, Baseline) else b for i, b in state["baselines"].items()
            },
            warned=state.get("warned", False),
            trusted=frozenset(),
        )
