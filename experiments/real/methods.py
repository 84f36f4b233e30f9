"""Each method takes training rows and test rows, and gives the scores, alarms and events of those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from scipy.ndimage import uniform_filter1d
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.preprocessing import StandardScaler

from tada_torch import MahalanobisHead, TadaDataModule, TadaDetector, TadaModule
from tada_torch.nn import ConvEncoder, PairsView, View
from tada_torch.nn.views.tree import TreeView
from tada_torch.recipes import auto_views
from tada_torch.recipes.auto_views import Choice, choose

Score = Callable[[np.ndarray], np.ndarray]


class Scored(NamedTuple):
    scores: np.ndarray
    alarms: np.ndarray
    events: pd.DataFrame | None = None  # for a method without any, each run of alarms is one
    blame: Callable[[int, int], np.ndarray] | None = None  # the channels of some rows, the likeliest first
    at_alpha: Callable[[float], "Scored"] | None = None  # the same rows, for another alpha


def tada(
    train: np.ndarray, test: np.ndarray, alpha: float, window: str | None = None, **options: Any
) -> Scored:
    """The paper's method, or other named views."""
    return _scored(TadaDetector(window or _window(train), alpha=alpha, **options).fit(train), test)


def encoder(train: np.ndarray, test: np.ndarray, alpha: float, steps: int, topology: bool) -> Scored:
    """A `ConvEncoder` under a `MahalanobisHead`, after this many steps of training without labels."""
    torch.manual_seed(0)
    network = ConvEncoder(train.shape[1]).requires_grad_(steps > 0)
    module = TadaModule(encoder=network, encoder_loss="reconstruction" if steps else None, alpha=alpha)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    data = TadaDataModule(train, window=_window(train), batch_size=64)
    Trainer(max_steps=steps or 1, accelerator="cpu", **quiet).fit(module, data)
    if topology:
        return _scored(module.to_detector(), test)
    return _scored(TadaDetector(data.window, views=_EncoderView(network), alpha=alpha).fit(train), test)


class _EncoderView(View):
    def __init__(self, network: ConvEncoder) -> None:
        super().__init__("encoder")
        self.network, self.head = network.eval(), MahalanobisHead(network.out_features)

    def summarise(self, windows: torch.Tensor) -> torch.Tensor:
        return self.network(windows).double()

    def estimate(self, summaries: torch.Tensor) -> None:
        self.head.fit(summaries)

    def score(self, summaries: torch.Tensor) -> torch.Tensor:
        return self.head(summaries)


def _window(train: np.ndarray) -> int:
    return min(100, len(train) // 6)


def one_file(train: np.ndarray, test: np.ndarray, alpha: float) -> Scored:
    """The automatic detector with no training data. Its results cover `train` and `test` joined."""
    found = TadaDetector.auto(alpha=alpha).scan(np.concatenate([train, test]))
    return Scored(found.scores, found.alarms, found.bare_events)


def auto(
    train: np.ndarray,
    test: np.ndarray,
    alpha: float,
    without: list[int | str] | None = None,
    all_pairs: bool = False,
    **options: Any,
) -> Scored:
    """For the ablation, `without` leaves out views by their windows, and `all_pairs` replaces trees.

    The expected view shares its window with a forecast, and so goes by its name.
    """

    def fewer(*arguments: Any) -> Any:
        views, weights, stride = choose(*arguments)
        for index, view in enumerate(views):
            if all_pairs and isinstance(view, TreeView):
                views[index] = PairsView(view.window, view.n_channels, view.signal)
        keys = [view.name if view.name == "expected" else view.window for view in views]
        kept = [index for index, key in enumerate(keys) if key not in (without or ())] or [0]
        return Choice([views[index] for index in kept], [weights[index] for index in kept], stride)

    auto_views.choose = fewer
    try:
        return _scored(TadaDetector.auto(alpha=alpha, **options).fit(train), test)
    finally:
        auto_views.choose = choose


def _scored(detector: TadaDetector, test: np.ndarray) -> Scored:
    found = detector.findings(test)

    def blame(first: int, last: int) -> np.ndarray:
        return found.explain(first, last).channels.index.astype(int).to_numpy()

    def at_alpha(alpha: float) -> Scored:
        found.model.set_alpha(alpha)
        return _scored(detector, test)

    return Scored(found.scores, found.alarms, found.bare_events, blame, at_alpha)


def rival(train: np.ndarray, test: np.ndarray, alpha: float, name: str) -> Scored:
    """On standardised, forward-filled rows, averaged over 32. The threshold is a training quantile."""
    train, test = (pd.DataFrame(rows).ffill().to_numpy() for rows in (train, test))
    scaler = StandardScaler().fit(train)
    train, test = (np.nan_to_num(scaler.transform(rows)) for rows in (train, test))
    score = RIVALS[name](train)
    usual, scores = (uniform_filter1d(score(rows), 32, mode="nearest") for rows in (train, test))
    return Scored(scores, scores > np.quantile(usual, 1 - alpha))


def _forest(train: np.ndarray) -> Score:
    model = IsolationForest(random_state=0).fit(train)
    return lambda rows: -model.score_samples(rows)


def _pca(train: np.ndarray) -> Score:
    model = PCA(0.9, svd_solver="full").fit(train)
    return lambda rows: ((rows - model.inverse_transform(model.transform(rows))) ** 2).sum(1)


def _nearest(train: np.ndarray) -> Score:
    kept = train[np.linspace(0, len(train) - 1, min(2048, len(train))).astype(int)]
    return lambda rows: pairwise_distances_argmin_min(rows, kept)[1]


RIVALS: dict[str, Callable[[np.ndarray], Score]] = {
    "forest": _forest,
    "pca": _pca,
    "hotelling": lambda train: LedoitWolf().fit(train).mahalanobis,
    "nearest": _nearest,
}
METHODS: dict[str, Callable[..., Scored]] = {
    "tada": tada,
    "encoder": encoder,
    "auto": auto,
    "one file": one_file,
    "rival": rival,
}
