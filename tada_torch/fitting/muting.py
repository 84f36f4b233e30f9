"""A model that takes no notice of some channels: their readings count as missing, and that is no fault."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import torch

from tada_torch._checks import warn_caller
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.schema import spelling
from tada_torch.nn import TopologyView
from tada_torch.nn.views.either import original


def channels_named(given: Sequence[str], channels: Sequence[str]) -> tuple[list[str], list[str]]:
    """By names, patterns such as "pump*", or several with commas between. Also gives the unknown ones."""
    found, unknown = [], []
    for text in given:
        for part in [text] if _matches(text, channels) else text.split(","):
            found += (names := _matches(part, channels))
            unknown += [part] * (not names)
    return found, unknown


def _matches(text: str, channels: Sequence[str]) -> list[str]:
    alike = [text] if text in channels else [name for name in channels if spelling(name) == spelling(text)]
    return alike or [name for name in channels if fnmatchcase(name.casefold(), text.strip().casefold())]


def muted(model: FittedModel, names: Sequence[str]) -> FittedModel:
    """A copy. The views fill a missing reading from the other channels, and give it no blame."""
    scorer = copy.deepcopy(model.scorer)
    numbers = [number for number, name in enumerate(scorer.channels) if name in (*names, *model.schema.muted)]
    if len(numbers) == scorer.n_channels:
        raise ValueError("--ignore names every channel of the model, so none is left to watch.")
    if scorer.running is not None and scorer.running.channel in numbers:
        name = scorer.channels[scorer.running.channel]
        raise ValueError(f"{name!r} says whether the machine runs, so it cannot be ignored. Fit without it.")
    if inputs := set(numbers) & set(getattr(original(scorer.each_view()[0]), "inputs", ())):
        raise ValueError(
            f"{scorer.channels[min(inputs)]!r} is an input, and the channels that it explains would alarm "
            "without it. Fit again without it."
        )
    if any(isinstance(original(view), TopologyView) for view in scorer.each_view()):
        warn_caller(
            "The topology view judges all the channels together, so it may alarm because one is ignored. "
            "Fit again without that channel."
        )
    if scorer.checks is not None:
        scorer.checks.limits[0, :, numbers], scorer.checks.limits[1, :, numbers] = -torch.inf, torch.inf
    schema = replace(model.schema, muted=[scorer.channels[number] for number in numbers])
    return replace(model, scorer=scorer, schema=schema)
