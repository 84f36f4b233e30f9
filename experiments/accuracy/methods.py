"""Every detector, as a function from a training series to a scorer of other series.

All but our own detector give window scores, which one shared reversal maps to rows.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.preprocessing import StandardScaler

from experiments.accuracy.suites import Labelled
from experiments.accuracy.torsk import torsk_scores
from tada_torch import TadaDetector, correlation_graphs
from tada_torch.nn import PairsView
from tada_torch.topology import to_timestamps
from tada_torch.topology.windows import window_chunks

Score = Callable[[np.ndarray], np.ndarray]


class Fitted(NamedTuple):
    row_scores: Score
    threshold: float | None = None  # the method's own, if it has one


@dataclass(frozen=True)
class Protocol:
    window: int
    stride: int
    reversal: str

    def windows(self, values: np.ndarray) -> np.ndarray:
        """A view `[B, ..., W]`."""
        return sliding_window_view(values, self.window, axis=0)[:: self.stride]

    def to_rows(self, window_scores: Score) -> Fitted:
        def row_scores(values: np.ndarray) -> np.ndarray:
            scores = torch.tensor(np.asarray(window_scores(values), dtype=np.float64))
            return to_timestamps(scores, len(values), self.window, self.stride, self.reversal).numpy()

        return Fitted(row_scores)

    def correlations(self, values: np.ndarray, summary: Callable[[torch.Tensor], torch.Tensor]) -> np.ndarray:
        """A summary of each window's correlation matrix, a constant channel counting as uncorrelated."""
        chunks = window_chunks(values, self.window, self.stride)
        return torch.cat(
            [summary(1 - correlation_graphs(chunk).nan_to_num(posinf=1)) for chunk in chunks]
        ).numpy()


def tada(train: Labelled, protocol: Protocol, scales: tuple[float, ...] = (1,), **options: Any) -> Fitted:
    """Our detector. `scales` gives several windows, as multiples of the protocol's."""
    windows = [round(protocol.window * scale) for scale in scales]
    detector = TadaDetector(windows, protocol.stride, reversal=protocol.reversal, **options).fit(train.values)
    return Fitted(detector.decision_function, detector.threshold_)


def automatic(train: Labelled, protocol: Protocol) -> Fitted:
    """`TadaDetector.auto()`, untouched. Its own training data is scored as `tada FILE` would."""
    detector = TadaDetector.auto().fit(train.values)

    def row_scores(values: np.ndarray) -> np.ndarray:
        is_training_data = values.shape == train.values.shape and np.array_equal(values, train.values)
        return (TadaDetector.auto().scan if is_training_data else detector.findings)(values).scores

    return Fitted(row_scores, detector.threshold_)


def pairs(train: Labelled, protocol: Protocol) -> Fitted:
    """The correlations of named pairs of forecast residuals, and no topology."""
    view = PairsView(protocol.window, train.values.shape[1])
    return protocol.to_rows(
        TadaDetector(protocol.window, protocol.stride, views=view).fit(train.values).window_scores
    )


def neural(train: Labelled, protocol: Protocol, head: str, epochs: int, supervised: bool = False) -> Fitted:
    from lightning.pytorch import Trainer

    from tada_torch import TadaDataModule, TadaModule, nn

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    torch.manual_seed(0)
    data = (train.values, train.labels) if supervised else train.values
    module = TadaModule(head=getattr(nn, head)(10))
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with warnings.catch_warnings(action="ignore"):
        trainer = Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
        trainer.fit(
            module, TadaDataModule(data, window=protocol.window, stride=protocol.stride, batch_size=128)
        )
    scores = module.to_detector().window_scores
    # Probabilities, because summing negative logits would put the ends of a series on top.
    return protocol.to_rows((lambda values: expit(scores(values))) if supervised else scores)


def forest(train: Labelled, protocol: Protocol, features: str, supervised: bool) -> Fitted:
    """Atol-IF, Atol-RF, Spectral-IF and Spectral-RF. Spectral features are the ten largest eigenvalues."""

    def spectrum(values: np.ndarray) -> np.ndarray:
        return protocol.correlations(values, lambda matrices: torch.linalg.eigvalsh(matrices)[:, -10:])

    embed = spectrum
    if features == "atol":
        embed = TadaDetector(protocol.window, protocol.stride).fit(train.values).transform
    if supervised:
        labels = protocol.windows(train.labels).mean(1) >= 0.5
        classifier = RandomForestClassifier(random_state=0).fit(embed(train.values), labels)
        return protocol.to_rows(lambda values: classifier.predict_proba(embed(values))[:, -1])
    isolation = IsolationForest(random_state=0).fit(embed(train.values))
    return protocol.to_rows(lambda values: -isolation.score_samples(embed(values)))


def tdaad(train: Labelled, protocol: Protocol) -> Fitted:
    """The authors' package with its own defaults, but for window and stride."""
    from tdaad.anomaly_detectors import TopologicalAnomalyDetector

    with warnings.catch_warnings(action="ignore"):
        detector = TopologicalAnomalyDetector(window_size=protocol.window, step=protocol.stride).fit(
            train.values
        )
    return protocol.to_rows(
        lambda values: detector.mahalanobis(detector.topological_embedding_.transform(values))
    )


def kmeans(train: Labelled, protocol: Protocol) -> Fitted:
    """aeon's KMeansAD, read before its own reversal."""
    from aeon.anomaly_detection.series.distance_based import KMeansAD
    from aeon.utils.windowing import sliding_windows

    scale = _scaler(train)
    model = KMeansAD(window_size=protocol.window, stride=protocol.stride, random_state=0)
    clusters = model.fit(scale(train.values), axis=0).estimator_

    def window_scores(values: np.ndarray) -> np.ndarray:
        return clusters.transform(
            sliding_windows(scale(values), protocol.window, protocol.stride, axis=0)[0]
        ).min(1)

    return protocol.to_rows(window_scores)


def subsequence_knn(train: Labelled, protocol: Protocol, neighbours: int = 50) -> Fitted:
    """PyOD's KNN on flattened windows."""
    from pyod.models.knn import KNN

    scale = _scaler(train)

    def flat(values: np.ndarray) -> np.ndarray:
        windows = protocol.windows(scale(values))
        return windows.reshape(len(windows), -1)

    model = KNN(n_neighbors=neighbours).fit(flat(train.values))
    return protocol.to_rows(lambda values: model.decision_function(flat(values)))


def torsk(train: Labelled, protocol: Protocol) -> Fitted:
    scale = _scaler(train)
    return protocol.to_rows(lambda values: torsk_scores(scale(values), protocol.window, protocol.stride))


def hotelling(train: Labelled, protocol: Protocol) -> Fitted:
    """T² under a Ledoit-Wolf covariance, averaged over the window."""
    scale = _scaler(train)
    covariance = LedoitWolf().fit(scale(train.values))
    return protocol.to_rows(lambda values: protocol.windows(covariance.mahalanobis(scale(values))).mean(1))


def pca(train: Labelled, protocol: Protocol, explained: float = 0.9) -> Fitted:
    """The squared error left by the main components, averaged over the window."""
    scale = _scaler(train)
    model = PCA().fit(scale(train.values))
    kept = min(
        np.searchsorted(model.explained_variance_ratio_.cumsum(), explained) + 1, model.n_components_ - 1
    )
    return protocol.to_rows(
        lambda values: protocol.windows((model.transform(scale(values))[:, kept:] ** 2).sum(1)).mean(1)
    )


def correlation_distance(train: Labelled, protocol: Protocol) -> Fitted:
    """The squared Frobenius distance of a window's correlation matrix from the training mean."""
    totals = protocol.correlations(train.values, lambda matrices: matrices.sum(0, keepdim=True))
    mean = torch.from_numpy(totals.sum(0) / len(protocol.windows(train.values)))
    return protocol.to_rows(
        lambda values: protocol.correlations(values, lambda matrices: (matrices - mean).square().sum((1, 2)))
    )


def constant(train: Labelled, protocol: Protocol) -> Fitted:
    """Every window scores 1. Under the sum reversal it shows what the ends of a file alone are worth."""
    return protocol.to_rows(lambda values: np.ones(len(protocol.windows(values))))


METHODS: dict[str, Callable[..., Fitted]] = {
    method.__name__: method
    for method in (
        *(tada, automatic, pairs, neural, forest, tdaad, kmeans, subsequence_knn, torsk),
        *(hotelling, pca, correlation_distance, constant),
    )
}


def _scaler(train: Labelled) -> Score:
    return StandardScaler().fit(train.values).transform
