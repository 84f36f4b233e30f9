"""The steps that a recipe supplies, in the order in which a fit and then a scoring call them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from tada_torch.engine import Engine, EngineRules, Gauge
from tada_torch.nn import Layout, Scorer
from tada_torch.nn.views.fusion import Fusion
from tada_torch.nn.views.layout import Shared
from tada_torch.recipes.rows import RowScores, WindowScores


@dataclass(frozen=True)
class TrainingData:
    """What a fit learns from, and how far it may trust that."""

    series: list[np.ndarray]  # each `[L, D]`, with no gap in time
    contamination: float = 0.0  # the share of the rows that may be anomalous
    # A scan looks for faults in the very data that it learns from. This counts its recordings, or is 0.
    scanned: int = 0
    shared: Shared = field(default_factory=Shared)

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.series))


@dataclass(frozen=True)
class AdaptingRules:
    """For the models that adapt by fitting again."""

    # The memory by default: this many windows, or this many strides if that is more.
    windows_remembered: int = 16
    strides_remembered: int = 64
    # Reviews in one memory. More would follow drift sooner, and each may cost a fit.
    reviews: int = 12
    # A row of this strength is a fault, and is not learned. A weaker alarm may be drift, which is.
    fault_strength: float = 2.0
    # A change has lasted if it fills nearly all of the latest quarter of the memory,
    lasting_span: float = 0.25
    lasting_share: float = 0.9
    # or most of the latest three quarters, as when it comes and goes.
    recurring_span: float = 0.75
    recurring_share: float = 0.6
    # Rows are usual if three in four are well short of the threshold.
    usual_quantile: float = 0.75
    usual_strength: float = 0.6
    # Rows that move under this share as often as training did are a stall, and teach nothing.
    least_moving: float = 0.5
    # Windows enough for every built-in view to learn from.
    least_windows: int = 12


@dataclass(frozen=True)
class Recipe(EngineRules, AdaptingRules, ABC):
    """A subclass adds its constants as fields, which are stored with each model that it fits."""

    name: ClassVar[str]
    # Whether a scan reports the held-out scores of its rows, or else scores them as it would any others.
    scans_held_out: ClassVar[bool]

    # A view with a limit of its own weighs this many times the way from the usual total to its threshold.
    own_weight: float = 1.2
    # Its normal scores count as at most this share of the limit. Higher ones are faults in the training data.
    own_normal_share: float = 0.5

    # Whether the latches decide which rows of a file alarm, and what is adapted. Else scores and refits do.
    is_latched: ClassVar[bool] = False

    def equip(self, scorer: Scorer) -> None:
        """Give a scorer the constants that it needs to score by itself."""
        scorer.fusion = self.fusion(scorer.n_views)

    def engine(self, scorer: Scorer, views: Any, gauge: Gauge, memory: int) -> Engine:
        return Engine(scorer, views, self, gauge)

    # Fitting. A mask of rows runs through all the series.

    @abstractmethod
    def fusion(self, n_views: int) -> Fusion:
        """How the views' scores are added."""

    def screen(self, scorer: Scorer, data: TrainingData) -> TrainingData:
        """The data without single cells that are plainly faulty. By default it stays as it is."""
        return data

    def screen_further(self, scorer: Scorer, data: TrainingData) -> TrainingData:
        """The same for the data of an update or a calibration. The fitted scorer stays as it is."""
        return data

    @abstractmethod
    def exclude_before_fit(self, data: TrainingData) -> np.ndarray:
        """The rows that the views must not learn from, as far as the values alone tell."""

    @abstractmethod
    def exclude_after_fit(
        self, scorer: Scorer, data: TrainingData, held_out: Sequence[Sequence[np.ndarray]]
    ) -> np.ndarray:
        """Further such rows. `held_out[series][view]` are the window scores of a first fit, or NaN."""

    def finish(self, scorer: Scorer) -> None:
        """Whatever needs the fitted views. By default that is nothing."""

    @abstractmethod
    def exclude_from_threshold(
        self, scorer: Scorer, layouts: Sequence[Layout], scores: Sequence[np.ndarray], contamination: float
    ) -> list[np.ndarray]:
        """For each view, the windows whose scores do not count as normal."""

    @abstractmethod
    def standardise(self, scorer: Scorer, normal: Sequence[np.ndarray]) -> None:
        """Set the scorer's offsets and scales from each view's normal scores."""

    @abstractmethod
    def independent_rows(self, scorer: Scorer) -> int:
        """About how many rows apart two scores have little in common."""

    @abstractmethod
    def tolerated_share(self, contamination: float) -> float:
        """The share of its rows that may be faulty before a scan takes the faults for normal."""

    # Scoring.

    @abstractmethod
    def least_rows(self, scorer: Scorer) -> int:
        """The fewest rows that can be scored."""

    @abstractmethod
    def row_scores(
        self, scorer: Scorer, scores: Sequence[WindowScores], length: int, reversal: str
    ) -> RowScores:
        """From each view's window scores to those of the `length` rows of one series."""

    @abstractmethod
    def reported(self, rows: RowScores, threshold: float, reversal: str) -> RowScores:
        """The scores that the user sees, whose total is above the threshold just where a row alarms."""

    # Events.

    @abstractmethod
    def merge_gap(self, scorer: Scorer) -> int:
        """How many rows apart alarms may be and still make one event, by default."""

    @abstractmethod
    def event_rows(
        self, rows: RowScores, threshold: float, normal: np.ndarray, merge_gap: int, breaks: Sequence[int]
    ) -> np.ndarray:
        """`[n, 2]`: the first and last row of each event. `normal` has sorted alarm scores of normal rows."""
