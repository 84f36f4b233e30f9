"""How a series stands, and a fleet. A page, an overview and a printed summary all go by this."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling import advice, whole

__all__ = ["Standing", "fleet_mood", "fleet_verdict"]

_MOST_NAMED = 3
# From the least to the most pressing.
_MOODS = ("quiet", "unjudged", "notable", "clear")


class Standing(NamedTuple):
    verdict: str
    strength: float  # of the strongest event. Many weak alarms count as a clear one
    drifting: list[str]  # the channels whose drift is the verdict
    unchecked: list[str]
    is_off: bool  # throughout

    @classmethod
    def of(cls, found: Findings) -> "Standing":
        strength = max([*found.events["strength"], advice.CLEAR_STRENGTH * advice.has_many_alarms(found)])
        drifts = whole.drifts(found) if strength < advice.CLEAR_STRENGTH else []
        drifting = [change.channel for change in drifts]
        return cls(advice.verdict(found), strength, drifting, advice.unchecked(found), not found.table.pieces)

    @property
    def mood(self) -> str:
        """Only a series that was checked in full is "quiet"."""
        if self.strength >= advice.CLEAR_STRENGTH:
            return "clear"
        if self.is_off:
            return "unjudged"
        # Whatever else a verdict has to tell, such as a drift, is no all-clear.
        if not self.verdict.startswith("Nothing"):
            return "notable"
        return "unjudged" if self.unchecked else "quiet"

    @property
    def gravity(self) -> tuple[int, float]:
        return _MOODS.index(self.mood), self.strength


def fleet_mood(standings: Collection[Standing], skipped: Collection[str]) -> str:
    return max([*(one.mood for one in standings), "unjudged" if skipped else "quiet"], key=_MOODS.index)


def fleet_verdict(standings: Mapping[str, Standing], skipped: Collection[str]) -> str:
    """A sentence for each way in which some machines are not known to be well."""
    count = len(standings) + len(skipped)
    worst = sorted(standings, key=lambda name: standings[name].gravity, reverse=True)
    groups = {
        "Events stand out on": [name for name in worst if standings[name].mood == "clear"],
        "A channel drifts on": [name for name in worst if standings[name].drifting],
        "Something that raised no event was seen on": [
            name for name in worst if standings[name].mood == "notable" and not standings[name].drifting
        ],
        "Not everything was checked on": [name for name in worst if standings[name].unchecked],
        "No running time was recorded on": [name for name in worst if standings[name].is_off],
        "There is no result for": list(skipped),
    }
    sentences = [
        f"{opening} {len(names)} of {count} machines: {_named(names)}."
        for opening, names in groups.items()
        if names
    ]
    if not sentences:
        return f"Nothing stands out on any of the {count} machines."
    if fleet_mood(standings.values(), skipped) == "unjudged":
        return " ".join(["No event stands out in what could be checked.", *sentences])
    if others := sum(one.mood == "quiet" for one in standings.values()):
        sentences.append(f"Nothing stands out on the other{f' {others}' * (others > 1)}.")
    return " ".join(sentences)


def _named(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
