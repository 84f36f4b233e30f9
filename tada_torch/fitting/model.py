"""Everything that fitting produces, and its form as plain data for model files and checkpoints."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch.fitting.calibration import (
    Calibration,
    NormalScores,
    alarm_window,
    normal_scores,
    put_on_one_scale,
)
from tada_torch.fitting.profile import Profile
from tada_torch.fitting.rows import RowScores, is_sharpened, score_rows
from tada_torch.fitting.scoring import on_cpu
from tada_torch.fitting.tables import Reading, Table, long_pieces
from tada_torch.io.models import build, describe
from tada_torch.io.series import format_duration
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Layout, Shared, spread_evenly

_KEPT_SCORES = 4000


@dataclass
class FittedModel:
    scorer: Scorer
    named: bool  # whether the channel names came from the data
    calibration: Calibration
    baselines: dict[int, dict[str, Tensor]]  # what each view needs to explain itself, by its index
    warned: bool = False  # whether the user has heard that the calibration data was short
    normal: NormalScores | None = None  # absent from formats 1 and 2
    profile: Profile | None = None  # likewise
    period: float | None = None  # seconds from one training row to the next
    reader_options: dict[str, Any] | None = None
    holds: dict[str, float] | None = None  # for how many seconds a reading of a slow channel stood

    @property
    def reading(self) -> Reading:
        return Reading(
            list(self.scorer.channels), self.named, self.period, self.reader_options or {}, self.holds or {}
        )

    @classmethod
    @torch.no_grad()
    def complete(
        cls,
        scorer: Scorer,
        reading: Reading,
        layouts: list[Layout],
        scores: list[np.ndarray],
        ignored: list[np.ndarray],
        alpha: float,
        reversal: str,
    ) -> "FittedModel":
        """The last steps of fitting, from each view's held-out scores and its anomalous windows."""
        put_on_one_scale(scorer, scores, ignored)
        baselines = {
            index: view.baseline(layouts[index], np.flatnonzero(~ignored[index]))
            for index, view in enumerate(scorer.each_view())
        }
        _warn_of_unwatched(scorer, layouts[0].series)
        model = cls(scorer, reading.named, Calibration(alpha, math.nan, 0), baselines)
        model.profile, model.period, model.reader_options = (
            Profile.of(layouts[0]),
            reading.period,
            reading.options,
        )
        model.holds = reading.holds
        model.calibrate(normal_scores(scorer, layouts, scores, ignored, reversal), alpha)
        return model

    def calibrate(self, normal: NormalScores, alpha: float, delta: float = 0.0) -> None:
        threshold, self.calibration = normal.thresholds(alpha, delta)
        # A new tensor, since one that was loaded under inference_mode cannot be written to.
        self.scorer.threshold = self.scorer.threshold.new_tensor(threshold)
        windows, rows = (spread_evenly(np.sort(scores), _KEPT_SCORES) for scores in normal[:2])
        self.normal = normal._replace(windows=windows, rows=rows)

    def set_alpha(self, alpha: float) -> None:
        """Move the thresholds to another false alarm rate, without the data."""
        if alpha == self.calibration.alpha:
            return
        if self.normal is None:
            raise ValueError(
                f"This model is from before version 0.3, and knows alpha={self.calibration.alpha:g} alone. "
                "Load it with that, and call calibrate(normal_data, alpha) on its detector."
            )
        self.calibrate(self.normal, alpha)

    @property
    def usual_row_score(self) -> float:
        return 0.0 if self.normal is None else float(self.normal.rows[len(self.normal.rows) // 2])

    @property
    def usual_window_score(self) -> float:
        """Nine in ten normal windows score less. Without their scores, half the threshold stands in."""
        if self.normal is None:
            return float(self.scorer.threshold) / 2
        return float(self.normal.windows[int(0.9 * (len(self.normal.windows) - 1))])

    @property
    def merge_gap(self) -> int:
        """How far apart alarms may be and still make one event, by default."""
        return self.scorer.window // (4 if self.scorer.logarithmic else 2)

    def row_scores(
        self,
        table: Table,
        shared: Shared,
        known: Mapping[int, Any] | None = None,
        states: Mapping[int, Scorer] | None = None,
    ) -> RowScores:
        """NaN in a piece too short to score.

        By a piece's first row, `known` is as for `score_rows`, and `states` scores its last window.
        """
        scorer, reversal = on_cpu(self.scorer), self.calibration.reversal
        levels = np.full((3, len(table.values)), np.nan)
        parts = {view.name: levels[0].copy() for view in scorer.each_view()}
        for start, stop in long_pieces(table, alarm_window(scorer)):
            last = (states or {}).get(start, scorer)
            own = score_rows(last, table.values[start:stop], reversal, shared, (known or {}).get(start))
            levels[:, start:stop] = own[1:]
            for name, rows in own.parts.items():
                parts[name][start:stop] = rows
        scores = RowScores(parts, *levels)
        if states is not None:
            # The mean score rises before a fault begins, which is no use to a detector that goes with time.
            scores = scores._replace(level=scores.sharp)
        return scores.gated(self.calibration.row_threshold) if is_sharpened(scorer, reversal) else scores

    def summary(self) -> str:
        def length(rows: int) -> str:
            return str(rows) + ("" if self.period is None else f" ({format_duration(rows * self.period, 2)})")

        sizes: dict[str, dict[int, None]] = {}
        for view in self.scorer.each_view():
            sizes.setdefault(view.name, {})[view.window] = None
        views = (f"{name} view over {', '.join(map(length, own))} rows" for name, own in sizes.items())
        return f"{'; '.join(views)}; stride {self.scorer.stride}"

    @staticmethod
    def many_to_plain(models: Mapping[Any, "FittedModel"]) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """`to_plain` for a model for each machine. A key that JSON cannot hold becomes text."""
        headers, tensors = [], dict[str, Tensor]()
        for index, (key, model) in enumerate(models.items()):
            header, own = model.to_plain()
            headers.append({"key": key if type(key) in (str, int) else str(key), **header})
            tensors |= {f"machine.{index}.{name}": value for name, value in own.items()}
        return {"machines": headers}, tensors

    @classmethod
    def many_from_plain(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], own: Mapping[str, Any]
    ) -> dict[Any, "FittedModel"]:
        return {
            one["key"]: cls.from_plain(one, under(f"machine.{index}.", tensors), own)
            for index, one in enumerate(header["machines"])
        }

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A description that JSON can hold, and the tensors."""
        tensors = {f"scorer.{name}": value for name, value in self.scorer.state_dict().items()}
        for index, baseline in self.baselines.items():
            tensors |= {f"baseline.{index}.{name}": value for name, value in baseline.items()}
        if self.normal is not None:
            tensors |= {
                f"normal.{n}": torch.from_numpy(np.array(getattr(self.normal, n)))
                for n in NormalScores._fields[:3]
            }
        if self.profile is not None:
            tensors |= {
                f"profile.{name}": torch.from_numpy(np.array(own))
                for name, own in self.profile._asdict().items()
            }
        header = {
            "scorer": describe(self.scorer),
            "named": self.named,
            "period": self.period,
            "holds": self.holds,
            "reader_options": self.reader_options,
            "calibration": asdict(self.calibration),
        }
        return header, tensors

    @classmethod
    def from_plain(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], own: Mapping[str, Any]
    ) -> "FittedModel":
        """`own` holds the user's own views, graph, head or encoder, whose code a file does not."""
        scorer = build(header["scorer"], own)
        scorer.load_state_dict(under("scorer.", tensors))
        baselines = {index: under(f"baseline.{index}.", tensors) for index in range(scorer.n_views)}
        model = cls(scorer.eval(), header["named"], Calibration(**header["calibration"]), baselines)
        model.period, model.reader_options = header.get("period"), header.get("reader_options")
        model.holds = header.get("holds")
        if profile := {name: value.cpu().numpy() for name, value in under("profile.", tensors).items()}:
            model.profile = Profile(**profile)
        if normal := {name: value.cpu().numpy() for name, value in under("normal.", tensors).items()}:
            model.normal = NormalScores(**normal, reversal=model.calibration.reversal)
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Pickles of formats 1 and 2 hold named tuples.
        self.baselines = {
            index: own._asdict() if hasattr(own, "_asdict") else own
            for index, own in state["baselines"].items()
        }


def under(prefix: str, tensors: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def _warn_of_unwatched(scorer: Scorer, series: Sequence[np.ndarray]) -> None:
    needed = min(view.least_readings / view.window for view in scorer.each_view())
    if not needed:
        return
    shares = 1 - np.isnan(Layout(series, scorer.window, 1).sample(gap=0).numpy()).mean(0)
    slow = [name for name, share in zip(scorer.channels, shares, strict=True) if 0 < share < needed]
    if slow:
        warnings.warn(
            f"A window holds too few readings of {', '.join(map(repr, slow[:8]))} for these views to watch. "
            "Add the level view, use TadaDetector.auto() or --auto, or lengthen the window.",
            stacklevel=5,
        )
