"""The paper's method on one seizure in 31 channels of scalp EEG."""

import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments._common import Experiment
from tada_torch import TadaDetector
from tada_torch.detection import FewWindowsWarning


def main(argv: list[str] | None = None) -> list[dict[str, Any]]:
    experiment = Experiment(__doc__, argv)
    if experiment.data is None:
        raise SystemExit("Give the folder that holds eeg/seizure.npz: make seizure DATA=folder")
    run, window = np.load(experiment.data / "eeg/seizure.npz"), experiment.config["window"]
    train, test, seizure = run["train"], run["test"], run["labels"].astype(bool)
    detectors = {
        "The paper's method": TadaDetector(window),
        "Level view": TadaDetector(window, views="level"),
        "Automatic": TadaDetector.auto(),
    }
    rows = []
    for name, detector in detectors.items():
        with warnings.catch_warnings(action="ignore", category=FewWindowsWarning):
            alarms = detector.fit(train).predict(test)
        shares = {
            "flagged in the seizure": alarms[seizure].mean(),
            "flagged before it": alarms[~seizure].mean(),
        }
        rows.append({"detector": name, **shares})
    experiment.report(
        "table", rows, f"{len(train):,} training rows, {(~seizure).sum():,} before the seizure."
    )
    figure = _draw(detectors["The paper's method"], test, seizure, experiment.config["sample_rate"])
    figure.savefig(experiment.folder / "seizure.png", dpi=90)
    return rows


def _draw(detector: TadaDetector, values: np.ndarray, seizure: np.ndarray, rate: float) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    signals, scores = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    seconds, shown = np.arange(len(values)) / rate, values[:, ::6]
    signals.plot(
        seconds, shown / (6 * shown.std()) - np.arange(shown.shape[1]), color="#27496d", linewidth=0.3
    )
    signals.set(yticks=[], ylabel=f"{shown.shape[1]} of {values.shape[1]} channels", xlim=(0, seconds[-1]))
    scores.semilogy(seconds, detector.decision_function(values), color="#27496d", label="score")
    scores.axhline(detector.threshold_, color="#d1495b", linestyle="--", linewidth=1, label="threshold")
    for axes in (signals, scores):
        axes.axvspan(*seconds[seizure][[0, -1]], color="#2a9d8f", alpha=0.15, linewidth=0, label="seizure")
    scores.set(xlabel="seconds", ylabel="topological score")
    scores.legend(loc="upper left", frameon=False, ncols=3)
    return figure


if __name__ == "__main__":
    main()
