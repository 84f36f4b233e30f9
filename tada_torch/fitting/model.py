"""Everything that fitting produces, and its form as plain data for model files and checkpoints."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch._compat import earlier, is_present
from tada_torch._compat.models import FittedModelUpgrade
from tada_torch.fitting.calibration import Calibration, NormalScores
from tada_torch.fitting.inputs import Table, long_pieces
from tada_torch.fitting.profile import Profile
from tada_torch.fitting.schema import InputSchema
from tada_torch.fitting.scoring import on_cpu, series_scores
from tada_torch.io.models import build, check_probe, describe, load_state, make_probe, prefixed, under
from tada_torch.io.series import format_duration
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Shared, spread_evenly
from tada_torch.recipes import Recipe, RowScores, recipe_from_plain, recipe_to_plain

# Enough quantiles of the normal scores to move a threshold later, without the data.
_KEPT_SCORES = 4000


@dataclass
class FittedModel(FittedModelUpgrade):
    scorer: Scorer
    recipe: Recipe
    schema: InputSchema
    calibration: Calibration = field(default_factory=lambda: Calibration(0.0, math.nan, 0.0))
    # What each view needs to explain itself, by its index.
    baselines: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    # These two are None if the scorer came without them, as one that is handed to a stream does.
    normal: NormalScores | None = None
    profile: Profile | None = None
    # These two are not saved.
    warned: bool = False  # whether the user has heard that the calibration data was short
    trusted: frozenset[int] = frozenset()  # fingerprints of training data that would be better scanned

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
                f"This model holds no normal scores, and knows alpha={self.calibration.alpha:g} alone. "
                "Load it with that, and call calibrate(normal_data, alpha) on its detector."
            )
        self.calibrate(self.normal, alpha)

    @property
    def normal_row_scores(self) -> np.ndarray:
        """Sorted alarm scores of normal rows. Without them, 0 stands in."""
        return np.zeros(1) if self.normal is None else self.normal.rows

    @property
    def usual_row_score(self) -> float:
        return float(self.normal_row_scores[len(self.normal_row_scores) // 2])

    @property
    def median_window_score(self) -> float:
        return 0.0 if self.normal is None else float(self.normal.windows[len(self.normal.windows) // 2])

    @property
    def least_rows(self) -> int:
        return self.recipe.least_rows(self.scorer)

    @property
    def merge_gap(self) -> int:
        return self.recipe.merge_gap(self.scorer)

    def table(self, data: Any) -> Table:
        """Any series as this model takes it."""
        return self.schema.table(data).marked_by(self.scorer.running)

    def row_scores(
        self,
        table: Table,
        shared: Shared,
        known: Mapping[int, Sequence[np.ndarray]] | None = None,
        adapted: Mapping[int, Scorer] | None = None,
    ) -> RowScores:
        """The scores that the user sees, with NaN in a piece that is too short to score.

        The two mappings go by a piece's first row. `known` has each view's window scores, where they are not
        NaN. `adapted` has the scorer of the piece's last rows, if the detector adapts.
        """
        scorer, reversal = on_cpu(self.scorer), self.calibration.reversal
        parts = {view.name: table.blank_scores() for view in scorer.each_view()}
        alarm_score, envelope = table.blank_scores(), table.blank_scores()
        longest_part = None
        for start, stop in long_pieces(table, self.least_rows):
            latest = (adapted or {}).get(start, scorer)
            windows = series_scores(latest, table.values[start:stop], shared, (known or {}).get(start))
            piece = self.recipe.row_scores(latest, windows, stop - start, reversal)
            for name, part in piece.parts.items():
                parts[name][start:stop] = part
            alarm_score[start:stop], envelope[start:stop] = piece.alarm_score, piece.envelope
            if piece.longest_part is not None:
                longest_part = table.blank_scores() if longest_part is None else longest_part
                longest_part[start:stop] = piece.longest_part
        if adapted is not None:
            # A mean rises before its fault begins, and a detector that adapts may use only the past.
            alarm_score = envelope
        rows = RowScores(parts, alarm_score, envelope, longest_part)
        return self.recipe.reported(rows, self.calibration.row_threshold, reversal)

    def summary(self) -> str:
        def length(rows: int) -> str:
            period = self.schema.period
            return str(rows) if period is None else f"{rows} ({format_duration(rows * period, 2)})"

        windows: dict[str, dict[int, None]] = {}
        for view in self.scorer.each_view():
            windows.setdefault(view.name, {})[view.window] = None
        views = (f"{name} view over {', '.join(map(length, sizes))} rows" for name, sizes in windows.items())
        return f"{'; '.join(views)}; stride {self.scorer.stride}"

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A description that JSON can hold, and the tensors."""
        header = {
            "scorer": describe(self.scorer),
            "recipe": recipe_to_plain(self.recipe),
            "schema": asdict(self.schema),
            "calibration": asdict(self.calibration),
        }
        tensors = prefixed("scorer.", self.scorer.state_dict())
        for index, baseline in self.baselines.items():
            tensors |= prefixed(f"baseline.{index}.", baseline)
        if self.normal is not None:
            arrays = {name: getattr(self.normal, name) for name in ("windows", "rows", "independent")}
            tensors |= prefixed("normal.", _as_tensors(arrays))
        if self.profile is not None:
            tensors |= prefixed("profile.", _as_tensors(self.profile._asdict()))
            probe = make_probe(on_cpu(self.scorer), self.profile.mean, self.profile.deviation)
            tensors |= prefixed("probe.", probe)
        return header, tensors

    @classmethod
    def from_plain(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], parts: Mapping[str, Any]
    ) -> "FittedModel":
        """`parts` holds the user's own views, graph, layer, head or encoder, whose code a file does not."""
        if not is_present(header.get("recipe", {}).get("constants", {})):
            header = earlier("files").upgraded_header(header, parts)
        recipe = recipe_from_plain(header["recipe"])
        scorer = scorer_from_plain(header["scorer"], under("scorer.", tensors), recipe, parts)
        check_probe(scorer, under("probe.", tensors))
        baselines = {index: under(f"baseline.{index}.", tensors) for index in range(scorer.n_views)}
        model = cls(
            scorer, recipe, InputSchema(**header["schema"]), Calibration(**header["calibration"]), baselines
        )
        if normal := _as_arrays(under("normal.", tensors)):
            model.normal = NormalScores(**normal, reversal=model.calibration.reversal)
        if profile := _as_arrays(under("profile.", tensors)):
            model.profile = Profile(**profile)
        return model


def scorer_from_plain(
    blueprint: dict[str, Any], state: dict[str, Tensor], recipe: Recipe, parts: Mapping[str, Any]
) -> Scorer:
    scorer = build(blueprint, parts)
    recipe.equip(scorer)
    load_state(scorer, state)
    return scorer.eval()


def _as_tensors(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}


def _as_arrays(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
