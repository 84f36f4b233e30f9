"""The built-in views in NumPy, for one window with nothing missing.

A stream scores one small window at a time, where torch spends far longer on its calls than on arithmetic.
"""

from typing import Any

import numpy as np
from torch import Tensor

from tada_torch.nn.views.base import Quick


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().cpu().double().numpy() for tensor in tensors]


def topology(view: Any) -> Quick:
    from tada_torch.topology.persistence import find_pairs
    from tada_torch.topology.series import sliding_graphs

    centers, bandwidths, mean, whitening = _arrays(
        view.atol.centers, view.atol.bandwidths, view.head.mean, view.head.whitening
    )
    centers, sharpness = centers.astype(complex) @ [1, 1j], 1 / bandwidths[:, :, None]
    power, guard = 2 if view.atol.kernel == "gaussian" else 1, view.guard
    fences = [] if guard is None else list(zip(guard.limits.tolist(), guard.deviations.tolist(), strict=True))

    def score(rows: np.ndarray, _: dict) -> float:
        graphs = sliding_graphs(rows[-view.window :], view.window, view.window, view.graph)
        edges = find_pairs(graphs, view.max_dim, "auto", view.min_persistence)[0]
        present = edges[:, :, 1] > 0
        points = graphs.ravel()[edges].view(complex)[:, :, 0]  # birth + i death
        distances = np.abs(points[:, None] - centers[:, :, None]) * sharpness
        whitened = ((np.exp(-(distances**power)) @ present[:, :, None]).ravel() - mean) @ whitening
        total = float(whitened @ whitened)
        if fences:
            merges = points[0, present[0]].imag.tolist()
            loops = [point.imag - point.real for point in points[1:][present[1:]].tolist()]
            extremes = max(merges, default=0), -min(merges, default=0), max(loops, default=0), -len(merges)
            total += sum(
                10 * max(0, (x - limit) / unit) ** 4
                for x, (limit, unit) in zip(extremes, fences, strict=True)
            )
        return total

    return score


def _signals(forecaster: Any) -> Any:
    """From rows to the forecaster's values and residuals, found once for all the views that share it."""
    names = ("mean", "deviation", "cap", "own_weights", "cross_weights", "scale")
    mean, deviation, cap, own, cross, scale = _arrays(*(getattr(forecaster, name) for name in names))
    key, lags = forecaster.key(), forecaster.lags
    first = cross + np.diag(own[0])

    def signals(rows: np.ndarray, shared: dict) -> tuple[np.ndarray, np.ndarray]:
        if key not in shared:
            values = np.minimum(np.maximum((rows - mean) / deviation, -cap), cap)
            residuals = values[lags:] - values[lags - 1 : -1] @ first
            for lag in range(2, lags + 1):
                residuals -= values[lags - lag : -lag] * own[lag - 1]
            shared[key] = values[lags:], residuals / scale
        return shared[key]

    return signals


def forecast(view: Any) -> Quick:
    signals, (whitening, usual, spread) = (
        _signals(view.forecaster),
        _arrays(view.forecaster.whitening, view.usual, view.spread),
    )

    def score(rows: np.ndarray, shared: dict) -> float:
        whitened = signals(rows, shared)[1][-view.length :] @ whitening
        squares = ((np.sqrt(np.einsum("ij,ij->j", whitened, whitened) / view.length) - usual) / spread) ** 2
        return float(squares @ squares / len(squares)) ** 0.25

    return score


def pairs(view: Any) -> Quick:
    signals, (usual, spread) = _signals(view.forecaster), _arrays(view.usual, view.spread)
    first, second, chosen = (
        view.first.cpu().numpy(),
        view.second.cpu().numpy(),
        int(view.signal == "residuals"),
    )
    shares = np.full(view.length, 1 / view.length)

    def score(rows: np.ndarray, shared: dict) -> float:
        values = signals(rows, shared)[chosen][-view.length :]
        centred = values - shares @ values
        products = centred.T @ centred
        scales = (products.diagonal() + view.least_variance * view.length) ** -0.5
        correlations = np.minimum(
            np.maximum(products[first, second] * scales[first] * scales[second], -0.99), 0.99
        )
        powers = np.square(np.square((np.arctanh(correlations) - usual) / spread))
        return float(powers @ powers / len(powers)) ** 0.125

    return score
