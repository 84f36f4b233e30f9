"""Time and memory as the input grows. Each measurement has a process of its own. Linux only."""

import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments._common import Experiment, isolated, watched
from tada_torch import AtolLayer, TadaDetector, read_series


def detector(path: Path) -> Callable[[], Any]:
    values = read_series(path).values
    return lambda: TadaDetector().fit(values).decision_function(values)


def views(path: Path) -> Callable[[], Any]:
    values, every = read_series(path).values, ("auto", "topology", "level", "swing")
    return lambda: (
        TadaDetector(100, 10, views=every, graph="prewhitened").fit(values).decision_function(values)
    )


def minibatch(path: Path) -> Callable[[], Any]:
    from lightning.pytorch import Trainer

    from tada_torch import TadaDataModule, TadaModule

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    trainer = Trainer(
        max_epochs=1, default_root_dir=path.parent, enable_progress_bar=False, enable_model_summary=False
    )
    data = TadaDataModule(np.load(path, mmap_mode="r"), cache_dir=path.parent / "cache")
    return partial(trainer.fit, TadaModule(AtolLayer(lloyd="minibatch")), data)


def stream(path: Path) -> Callable[[], Any]:
    values = np.load(path, mmap_mode="r")
    scorer = TadaDetector().fit(values[:10_000]).stream()
    return lambda: sum(len(scorer.update(values[row : row + 1000])) for row in range(0, len(values), 1000))


def _measure(job: Callable[[Path], Callable[[], Any]], path: Path) -> dict[str, float]:
    warnings.simplefilter("ignore")
    TadaDetector().fit(np.random.default_rng(0).normal(size=(500, 8)))
    return watched(job(path))[1]


def _write_noise(path: Path, rows: int, channels: int) -> None:
    values, random = (
        np.lib.format.open_memmap(path, "w+", np.float32, (rows, channels)),
        np.random.default_rng(0),
    )
    for start in range(0, rows, 100_000):
        block = values[start : start + 100_000]
        block[:] = random.standard_normal(block.shape, np.float32)
    values.flush()


def main(argv: list[str] | None = None) -> dict[str, list[dict[str, Any]]]:
    experiment = Experiment(__doc__, argv)
    config = experiment.config

    def growth(
        job: Callable[[Path], Callable[[], Any]], title: str
    ) -> Callable[[], Iterator[dict[str, Any]]]:
        def rows() -> Iterator[dict[str, Any]]:
            for length in config[job.__name__]:
                with tempfile.TemporaryDirectory() as folder:
                    path = Path(folder, "series.npy")
                    _write_noise(path, length, config["channels"])
                    yield {"rows": f"{length:,}", **isolated(_measure, job, path)}

        rows.__doc__ = f"{title}, {config['channels']} channels of noise."
        return rows

    def exathlon() -> Iterator[dict[str, Any]]:
        """Fit plus score on the whole Exathlon trace."""
        if experiment.data is not None and config["exathlon"]:
            path = experiment.data / "exathlon" / "6_0_50000_48.zip"
            yield {"input": "Exathlon", **isolated(_measure, detector, path)}

    titles = {
        detector: "Fit plus score",
        minibatch: "Minibatch Lightning fit from a mapped file",
        stream: "Stream",
        views: "Fit plus score with all the views",
    }
    parts = {job.__name__: growth(job, title) for job, title in titles.items()}
    return experiment.run_parts(parts | {"exathlon": exathlon})


if __name__ == "__main__":
    main()
