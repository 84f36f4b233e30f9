"""Everything that fitting produces, and its form as plain data for model files and checkpoints."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch.fitting.calibration import Calibration, put_on_one_scale, set_thresholds
from tada_torch.io.models import build, describe
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Layout


@dataclass
class FittedModel:
    scorer: Scorer
    named: bool  # whether the channel names came from the data
    calibration: Calibration
    baselines: dict[int, dict[str, Tensor]]  # what each view needs to explain itself, by its index
    warned: bool = False  # whether the user has heard that the calibration data was short

    @classmethod
    @torch.no_grad()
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
            index: view.baseline(layouts[index], np.flatnonzero(~ignored[index]))
            for index, view in enumerate(scorer.each_view())
        }
        _warn_of_unwatched(scorer, layouts[0].series)
        return cls(scorer, named, calibration, baselines)

    def to_plain(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A description that JSON can hold, and the tensors."""
        tensors = {f"scorer.{name}": value for name, value in self.scorer.state_dict().items()}
        for index, baseline in self.baselines.items():
            tensors |= {f"baseline.{index}.{name}": value for name, value in baseline.items()}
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
        """`own` holds the user's own views, graph, head or encoder, whose code a file does not."""
        scorer = build(header["scorer"], own)
        scorer.load_state_dict(_under("scorer.", tensors))
        baselines = {index: _under(f"baseline.{index}.", tensors) for index in range(scorer.n_views)}
        return cls(scorer.eval(), header["named"], Calibration(**header["calibration"]), baselines)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Pickles of formats 1 and 2 hold named tuples.
        self.baselines = {
            index: own._asdict() if isinstance(own, tuple) else own
            for index, own in state["baselines"].items()
        }


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def _warn_of_unwatched(scorer: Scorer, series: Sequence[np.ndarray]) -> None:
    needed = min(view.least_readings / view.window for view in scorer.each_view())
    if not needed:
        return
    runs = Layout(series, scorer.window, 1).sample(scorer.window).numpy()
    shares = 1 - np.isnan(runs).mean((0, 1))
    slow = [name for name, share in zip(scorer.channels, shares, strict=True) if 0 < share < needed]
    if slow:
        warnings.warn(
            f"A window holds too few readings of {', '.join(map(repr, slow[:8]))} for these views to watch. "
            "Add the level view, use TadaDetector.auto() or --auto, or lengthen the window.",
            stacklevel=5,
        )
