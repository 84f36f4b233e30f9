"""Further normal states for a fitted scorer: those that an operator names, and those that drift brings.

The views are fitted again on the new rows alone, and each window is judged by the state that suits it best.
So no training data is needed, what was normal stays normal, and the thresholds hold.
"""

import copy
from collections.abc import Sequence

import numpy as np

from tada_torch.fitting.fit import fit
from tada_torch.nn import Scorer, View
from tada_torch.nn.checks.learning import widened
from tada_torch.nn.views.abilities import Traits, become_further_state
from tada_torch.nn.views.either import EitherView, original
from tada_torch.recipes import Recipe, TrainingData


def with_state(scorer: Scorer, recipe: Recipe, series: Sequence[np.ndarray]) -> Scorer:
    """A scorer with one more state, fitted on these stretches. The given one is left as it is."""
    if len(trained_views(scorer)) == scorer.n_views:
        raise ValueError(
            "This model's head was trained, and cannot learn a further normal state from these rows alone. "
            "Train it again with them among its data."
        )
    enough = scorer.window + recipe.least_windows * scorer.stride
    if max(map(len, series)) < enough:
        series = [np.pad(rows, ((0, enough - len(rows)), (0, 0)), "reflect") for rows in series]
    return _joined(scorer, recipe, [rows for rows in series if len(rows) >= scorer.window])


def trained_views(scorer: Scorer) -> list[View]:
    """The views that a fit cannot teach a further state."""
    return [view for view in scorer.each_view() if not Traits.of(original(view)).refittable]


def _joined(scorer: Scorer, recipe: Recipe, series: list[np.ndarray]) -> Scorer:
    views, trained = scorer.each_view(), trained_views(scorer)
    places = [index for index, view in enumerate(views) if view not in trained]
    fresh = copy.deepcopy([original(views[index]) for index in places])
    for view in fresh:
        become_further_state(view)
    series = list(map(scorer.inputs, series))
    fitted = fit(Scorer(fresh, scorer.channels, scorer.stride), TrainingData(series), recipe)
    for index, view, held_out in zip(places, fresh, fitted.scores, strict=True):
        views[index] = EitherView.adding(views[index], view, _factor(scorer.usual_score(index), held_out))
    joined = scorer.with_views(views).eval()
    for name in ("fusion", "offsets", "scales", "threshold"):
        setattr(joined, name, getattr(scorer, name))
    if scorer.checks is not None:
        joined.checks = widened(scorer.checks, series)
    return joined


def _factor(usual: float, held_out: np.ndarray) -> float:
    """A fit on few rows scores new ones too high. This brings its held-out scores down to the usual ones."""
    median = float(np.median(held_out))
    # A ratio means nothing for scores that lie round 0.
    return usual / median if median > usual > 0 and held_out.min() >= 0 else 1.0
