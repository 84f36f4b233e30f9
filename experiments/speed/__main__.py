"""Speed against the peers, side by side in one run. Run it alone on the machine."""

from typing import Any

import numpy as np

from experiments._common import Experiment
from experiments.speed.detectors import Detectors, fit_and_score
from experiments.speed.exports import Exports
from experiments.speed.layers import Layers
from experiments.speed.shapes import Shapes


def main(argv: list[str] | None = None) -> dict[str, list[dict[str, Any]]]:
    experiment = Experiment(__doc__, argv)
    fit_and_score(np.random.default_rng(0).normal(size=(500, 8)), 50)  # Keep compilation out of the times.
    parts = {}
    for group in (Layers, Shapes, Detectors, Exports):
        parts |= {name: getattr(group(experiment), name) for name in vars(group) if not name.startswith("_")}
    return experiment.run_parts(parts)


if __name__ == "__main__":
    main()
