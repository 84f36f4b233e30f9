"""FastMCD (Rousseeuw and Van Driessen, 1999) with all starts in one batch.

Everything here works on standardised float64 features `[n, p]` and on batches of `S` estimates.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

EIGENVALUE_FLOOR = 1e-6

_STARTS = 60
_FINALISTS = 8
# Random starts are left out if fewer of them than this would hold no anomalous row, as with many features.
_LEAST_CLEAN_STARTS = 0.01
_SEARCH_SIZE = 1500
_MOST_STEPS = 50
_TOLERANCE = 1e-5


class Estimates(NamedTuple):
    mean: Tensor  # [S, p]
    covariance: Tensor  # [S, p, p]


class Concentrated(NamedTuple):
    estimates: Estimates
    volumes: Tensor  # [S] log determinants
    supports: Tensor  # [S, m] the rows that they come from


def estimate(subsets: Tensor) -> Estimates:
    """Mean and covariance of each of `subsets` `[S, m, p]`."""
    mean = subsets.mean(1)
    centred = subsets - mean[:, None]
    return Estimates(mean, centred.mT @ centred / subsets.shape[1])


def search(features: Tensor, kept: float, random: np.random.Generator) -> Estimates:
    """The best start `[1, ...]` for `concentrate`, found on a sample of the rows."""
    if len(features) > _SEARCH_SIZE:
        features = features[np.sort(random.choice(len(features), _SEARCH_SIZE, replace=False))]
    count, width = features.shape
    support = support_size(count, width, kept)
    # Rows that are central coordinate by coordinate give a clean start when random ones rarely would.
    starts = [estimate(features[None]), estimate(features[central(features, support)][None])]
    if _STARTS * kept ** (width + 1) >= _LEAST_CLEAN_STARTS:
        subsets = np.stack(
            [random.choice(count, min(count, width + 1), replace=False) for _ in range(_STARTS)]
        )
        starts.append(estimate(features[subsets]))
    estimates = Estimates(*(torch.cat(parts) for parts in zip(*starts, strict=True)))
    for steps, survivors in ((2, _FINALISTS), (_MOST_STEPS, 1)):
        estimates, volumes, _ = concentrate(features, estimates, support, steps)
        best = volumes.argsort(stable=True)[:survivors]
        estimates = Estimates(estimates.mean[best], estimates.covariance[best])
    return estimates


def central(features: Tensor, support: int) -> Tensor:
    """The numbers of the `support` rows nearest to the origin."""
    return features.square().sum(1).topk(support, largest=False).indices


def concentrate(
    features: Tensor, estimates: Estimates, support: int, steps: int = _MOST_STEPS, shrinkage: float = 0.0
) -> Concentrated:
    """Re-estimate from the `support` closest rows until the volume stops falling."""
    root, volumes = factorise(shrunk(estimates.covariance, shrinkage))
    for step in range(steps):
        centred = features - estimates.mean[:, None]
        distances = torch.linalg.solve_triangular(root, centred.mT, upper=False).square_().sum(1)
        closest = np.argpartition(distances.numpy(), support - 1, axis=1)[:, :support]
        rows = features.index_select(0, torch.from_numpy(closest.ravel()))
        estimates, before = estimate(rows.view(len(closest), support, -1)), volumes
        root, volumes = factorise(shrunk(estimates.covariance, shrinkage))
        if step and bool((before - volumes < _TOLERANCE).all()):
            break
    return Concentrated(estimates, volumes, torch.from_numpy(closest))


def shrunk(covariance: Tensor, shrinkage: float) -> Tensor:
    """With all correlations this share nearer to 0."""
    if not shrinkage:
        return covariance
    return covariance.lerp(covariance.diagonal(dim1=-2, dim2=-1).diag_embed(), shrinkage)


def support_size(count: int, width: int, kept: float) -> int:
    # Rounded first, or 0.9 * 1000 would count as more than 900.
    return min(count, max(width + 1, int(np.ceil(round(count * kept, 6)))))


def consistency_factor(kept: float, width: int) -> float:
    """Undo the shrinkage of a Gaussian's covariance when only its central share `kept` is used."""
    from scipy.special import gammainc, gammaincinv

    return 1.0 if kept >= 1 else kept / gammainc(width / 2 + 1, gammaincinv(width / 2, kept))


def factorise(covariance: Tensor) -> tuple[Tensor, Tensor]:
    # The relative term keeps the matrix definite when a start includes an enormous outlier.
    diagonal = EIGENVALUE_FLOOR + 1e-12 * covariance.diagonal(dim1=1, dim2=2)
    root = torch.linalg.cholesky(covariance + diagonal.diag_embed())
    return root, 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
