"""The rows from which an event is told."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tada_torch.detection.telling.changes import Change
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.profile import Profile
from tada_torch.nn.views.either import original

# The rows that are "just before" an event. Fewer give no steady median, and no profile.
JUST_BEFORE = 24
# Normal values lie within so many deviations of their mean.
BAND = 3.0
# Windows blur the ends of an event by about one of so many parts, unless it is short anyway.
_BLUR_PARTS, _SHORT_EVENT = 8, 48
# More rows take longer to profile, and tell no more.
_MOST_PROFILED = 16_000


@dataclass
class Scene:
    """An event lies in `rows[start:stop]`. Those rows, and `before`, hold no gap and no stop."""

    model: FittedModel
    rows: np.ndarray
    start: int
    stop: int
    before: np.ndarray  # the rows that lead up to the event
    quiet: np.ndarray  # those of them that are fit to stand for normal

    @property
    def names(self) -> list[str]:
        return self.model.scorer.channels

    @property
    def inputs(self) -> list[int]:
        return input_channels(self.model)

    @property
    def middle(self) -> slice:
        """The event without its blurred ends."""
        length = self.stop - self.start
        blur = length // _BLUR_PARTS if length > _SHORT_EVENT else 0
        return slice(self.start + blur, self.stop - blur)

    @cached_property
    def during(self) -> np.ndarray:
        return self.sample(_MOST_PROFILED)

    @cached_property
    def now(self) -> Profile:
        return Profile.of_rows(self.during)

    @cached_property
    def trained(self) -> Profile:
        """A bare scorer keeps no profile, so the rows before stand in."""
        return self.model.profile or (Profile.of_rows(self.before) if len(self.before) else self.now)

    @property
    def has_context(self) -> bool:
        return len(self.quiet) >= JUST_BEFORE

    @cached_property
    def normal(self) -> Profile:
        """Processes drift, so the quiet rows come first. With too few, the training data stands in."""
        return Profile.of_rows(self.quiet) if self.has_context else self.trained

    def sample(self, most: int) -> np.ndarray:
        rows = self.rows[self.middle]
        return rows[:: math.ceil(len(rows) / most)].astype(float)  # Flags may come as bool.

    def values(self, channel: int, rows: slice | np.ndarray) -> np.ndarray:
        return self.rows[rows, channel].astype(float)

    def lead_up(self, channel: int, length: int = JUST_BEFORE) -> np.ndarray:
        return self.before[-length:, channel].astype(float)

    def untold(self, channel: int, normal: Profile) -> Change:
        """A change of which nothing is known yet."""
        mean, reach = float(normal.mean[channel]), BAND * float(normal.deviation[channel])
        return Change("odd", self.names[channel], low=mean - reach, high=mean + reach)


def input_channels(model: FittedModel) -> list[int]:
    return list(getattr(original(model.scorer.each_view()[0]), "inputs", ()))


def present(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def median(values: np.ndarray) -> float:
    """NaN without a reading, and no warning."""
    readings = present(values)
    return float(np.median(readings)) if len(readings) else math.nan


def memory(profile: Profile) -> np.ndarray:
    """`[D]`: each channel's correlation with its own last value."""
    return np.nan_to_num(1 - (profile.step / profile.deviation) ** 2 / 2).clip(0, 1)
