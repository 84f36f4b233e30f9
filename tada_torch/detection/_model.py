"""Everything that fitting produces, and its form as plain data for model files and checkpoints."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from tada_torch.detection._calibration import Calibration, put_on_one_scale, set_thresholds
from tada_torch.detection._layout import Layout
from tada_torch.detection.explanation import Baseline, learn_baseline
from tada_torch.io.models import build, describe
from tada_torch.nn import Scorer, TopologyView


@dataclass
class FittedModel:
    scorer: Scorer
    named: bool  # whether the channel names came from the data
    calibration: Calibration
    baselines: dict[int, Baseline]  # by the index of each topology view
    warned: bool = False  # whether the user has heard that the calibration data was short

    @classmethod
    def complete(
        cls,
        scorer: Scorer,
        named: bool,
        layouts: list[Layout],
        scores: list[np.ndarray],
        ignored: list[np.ndarray],
        alpha: float,
        reversal: str,
    ) -> "FittedModel":
        """The last steps of fitting, from each view's held-out scores and its anomalous windows."""
        put_on_one_scale(scorer, scores, ignored)
        calibration = set_thresholds(scorer, layouts, scores, ignored, alpha, reversal)
        baselines = {
            index: learn_baseline(view, layouts[index], ignored[index])
            for index, view in enumerate(scorer.views)
            if isinstance(view, TopologyView)
        }
        return cls(scorer, named, calibration, baselines)

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A description that JSON can hold, and the tensors."""
        tensors = {f"scorer.{name}": value for name, value in self.scorer.state_dict().items()}
        for index, baseline in self.baselines.items():
            tensors |= {f"baseline.{index}.{name}": value for name, value in baseline._asdict().items()}
        header = {
            "scorer": describe(self.scorer),
            "named": self.named,
            "calibration": asdict(self.calibration),
        }
        return header, tensors

    @classmethod
    def from_plain(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], own: Mapping[str, Any]
    ) -> "FittedModel":
        """`own` holds the user's own graph, head or encoder, whose code a file does not."""
        scorer = build(header["scorer"], own)
        state = {name.removeprefix("scorer."): t for name, t in tensors.items() if name.startswith("scorer.")}
        scorer.load_state_dict(state)
        baselines = {
            index: Baseline(*(tensors[f"baseline.{index}.{name}"] for name in Baseline._fields))
            for index, view in enumerate(scorer.views)
            if isinstance(view, TopologyView)
        }
        return cls(scorer.eval(), header["named"], Calibration(**header["calibration"]), baselines)
