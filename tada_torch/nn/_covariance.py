"""The mean and covariance behind a `MahalanobisHead`, and the scores of rows that they have not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tada_torch.nn import _mcd

# A feature that varies less than this counts as constant. The square of its inverse still fits in float64.
_LEAST_SCALE = 1e-120
# With the eigenvalues' floor, a constant's deviation is a millionth of its size: more than float32 rounds.
_CONSTANT_SHARE = 1e-3


@dataclass(frozen=True)
class Gaussian:
    """A robust estimate for rows `[n, F]`. It works in standard units: `(rows - origin) / scale`."""

    origin: Tensor
    scale: Tensor
    standard: Tensor  # the rows
    support: Tensor  # the numbers of those that count as normal
    shrinkage: float
    least_variance: Tensor

    def state(self) -> dict[str, Tensor]:
        """The mean, the covariance and the whitening matrix, in the rows' own units."""
        mean, plain = (part[0] for part in _mcd.estimate(self.standard[self.support][None]))
        variances, axes = torch.linalg.eigh(self._corrected(plain))
        variances = variances.clamp(min=_mcd.EIGENVALUE_FLOOR)
        return {
            "mean": self.origin + mean * self.scale,
            "covariance": (axes * variances) @ axes.T * self.scale.outer(self.scale),
            "whitening": (axes * variances.rsqrt()) @ axes.T / self.scale[:, None],
        }

    def held_out_scores(self, folds: Tensor) -> np.ndarray:
        """Each row's score as the whole estimate would give it, had it not seen that row's fold.

        Scores rise as an estimate loses rows. Leaving out two folds at a time shows by how much for each.
        """
        by_one, by_two = (self._scores_without(groups) + _LEAST_SCALE for groups in (folds, folds // 2))
        return by_one * np.median(by_one / by_two)

    def _scores_without(self, folds: Tensor) -> np.ndarray:
        mean = self.standard[self.support].mean(0)
        centred, scores = self.standard - mean, self.standard.new_zeros(len(folds))
        normal = centred[self.support]
        products = normal.T @ normal
        for fold in folds.unique():
            is_held_out = folds == fold
            dropped = normal[is_held_out[self.support]]
            count = max(len(normal) - len(dropped), 1)
            shift = -dropped.sum(0) / count
            plain = (products - dropped.T @ dropped) / count - shift.outer(shift)
            root, _ = _mcd.factorise(self._corrected(plain)[None])
            whitened = torch.linalg.solve_triangular(root[0], (centred[is_held_out] - shift).T, upper=False)
            scores[is_held_out] = whitened.square().sum(0)
        return scores.numpy()

    def _corrected(self, plain: Tensor) -> Tensor:
        """From the support's covariance to that of all normal rows."""
        count, width = self.standard.shape
        covariance = _mcd.shrunk(plain, self.shrinkage) * _mcd.consistency_factor(
            len(self.support) / count, width
        )
        return covariance + (self.least_variance - covariance.diagonal()).clamp(min=0).diag()


def fit_gaussian(
    rows: Tensor,
    contamination: float,
    shrinkage: float | str,
    min_std: Tensor,
    *,
    seed: int | None = None,
    start: Sequence[Tensor] | None = None,
) -> Gaussian:
    """The search for the support begins at `start`, a mean and a covariance, or else at random subsets
    if there is a `seed`, or else at the rows that are central in each feature."""
    origin, scale = map(torch.from_numpy, _robust_scale(rows.numpy(), min_std.numpy()))
    standard = (rows - origin) / scale
    count, width = standard.shape
    size = _mcd.support_size(count, 1 if shrinkage else width, 1 - contamination)
    support = _mcd.central(standard, size)
    if size < count:
        if start is not None:
            mean, covariance = (start[0] - origin) / scale, start[1] / scale.outer(scale)
            first = _mcd.Estimates(mean[None], covariance[None])
        elif seed is not None and not shrinkage:
            first = _mcd.search(standard, 1 - contamination, np.random.default_rng(seed))
        else:
            first = _mcd.estimate(standard[support][None])
        share = _intensity(standard[support], shrinkage)
        support = _mcd.concentrate(standard, first, size, shrinkage=share).supports[0]
    share = _intensity(standard[support], shrinkage)
    return Gaussian(origin, scale, standard, support, share, (min_std / scale).square())


def rough_state(rows: Tensor, alpha: float | None) -> dict[str, Tensor]:
    """For a few rows: independent features that all vary by about their size, and a chi-squared threshold."""
    from scipy.special import chdtri

    size, identity = float(rows.square().mean().sqrt()) or 1.0, torch.eye(rows.shape[1], dtype=rows.dtype)
    state = {"mean": rows.mean(0), "covariance": identity * size**2, "whitening": identity / size}
    return state if alpha is None else state | {"threshold": rows.new_tensor(chdtri(rows.shape[1], alpha))}


def _intensity(rows: Tensor, shrinkage: float | str) -> float:
    """For "auto", that of Ledoit and Wolf (2004). It is taken on standardised features, so no unit counts."""
    if not isinstance(shrinkage, str):
        return shrinkage
    from sklearn.covariance import ledoit_wolf_shrinkage

    moving = rows.numpy()[:, rows.numpy().std(0) > _LEAST_SCALE]
    if len(moving) < 3 or moving.shape[1] < 2:
        return 1.0
    return float(ledoit_wolf_shrinkage(moving / moving.std(0)))


def _robust_scale(values: np.ndarray, min_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a positive scale for each column: the units in which eigenvalues are floored."""
    low, origin, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    # The middle nine tenths, as a Gaussian's deviation; but a feature that is rarely non-zero has none.
    scale = np.maximum((high - low) / 3.29, 1e-3 * values.std(0))
    # A constant has only its size to go by, and one that is 0 only the other features.
    scale = np.where(scale > 1e-12 * np.abs(origin), scale, _CONSTANT_SHARE * np.abs(origin))
    is_known = scale > _LEAST_SCALE
    scale = np.where(is_known, scale, np.median(scale[is_known]) if is_known.any() else 1.0)
    # Far below `min_std`, that variance would swamp the others in the eigenvalues' rounding.
    return origin, np.maximum(scale, 1e-4 * min_std)
