"""Which events are announced. A policy changes no score and no alarm, so it needs no new fit."""

import math
from typing import NamedTuple

from tada_torch._checks import number_between, whole_number
from tada_torch.fitting.assembly import in_rows


class Policy(NamedTuple):
    """By default every event is announced."""

    min_strength: float = 0.0
    min_rows: int = 0

    @classmethod
    def of(cls, min_strength: float | None, min_duration: int | str | None, period: float | None) -> "Policy":
        strength = 0.0 if min_strength is None else number_between("min_strength", min_strength, 0, math.inf)
        rows = 0 if min_duration is None else in_rows("min_duration", min_duration, period)
        return cls(strength, whole_number("min_duration", rows, 0))

    def admits(self, kind: str, strength: float, rows: float) -> bool:
        """A dead feed hides every fault, and its strength measures nothing. So only its length counts."""
        is_weak = self.min_strength > 0 and strength < self.min_strength and kind != "dead feed"
        return rows >= self.min_rows and not is_weak
