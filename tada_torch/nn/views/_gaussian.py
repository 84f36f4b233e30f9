"""Hotelling's T² for rows with missing cells and a few gross values."""

import numpy as np
import torch
from torch import Tensor

from tada_torch.nn.views.sums import column_quantiles
from tada_torch.topology.graphs import correlation_graphs, is_complete

_GROSS_DEVIATIONS = 6
# Of a correlation matrix toward the identity, so that duplicated channels do no harm.
_SHRINKAGE = 0.05


def screened(rows: Tensor, contamination: float) -> Tensor:
    """Hide rows `[..., D]` with a value far outside its channel's usual range, up to a share of them."""
    flat = rows.flatten(0, -2).numpy()
    low, middle, high = column_quantiles(flat[:: max(1, len(flat) // 2048)], [0.25, 0.5, 0.75])
    scale = np.where(high > low, (high - low) / 1.349, np.inf)
    excess = np.fmax.reduce(np.abs(flat - middle) / scale, axis=1, initial=0)
    gross = excess > max(_GROSS_DEVIATIONS, float(np.quantile(excess, 1 - contamination)))
    return rows.masked_fill(torch.from_numpy(gross).view(*rows.shape[:-1], 1), torch.nan)


def moments(
    rows: Tensor, least_deviation: Tensor, independent_share: float = 1.0, least_shrinkage: float = 1e-6
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the deviation and the matrix that whitens standardised rows, from rows `[n, D]`.

    A channel that was never seen gets an infinite deviation, so that it cannot alarm.
    """
    present = rows.isfinite()
    counts, width = present.sum(0), rows.shape[1]
    mean = rows.nansum(0) / counts.clamp(min=1)
    centred = (rows - mean).nan_to_num_(0.0, 0.0, 0.0)
    covariance = centred.T @ centred / (counts.outer(counts).double().sqrt()).clamp(min=1)
    deviation = covariance.diagonal().sqrt().maximum(least_deviation)
    correlation = covariance / deviation.outer(deviation)
    if bool((counts[counts > 0] < present.any(1).sum()).any()) and min(rows.shape) > 1:
        # Each pair over the rows that it shares. Such a matrix need not be positive, so it is made so.
        moved = (covariance.diagonal().sqrt() / deviation).nan_to_num()
        pairwise = (1 - correlation_graphs(rows[None])[0]).nan_to_num(0.0, 0.0, 0.0) * moved.outer(moved)
        spreads, axes = torch.linalg.eigh(pairwise.fill_diagonal_(1))
        correlation = (axes * spreads.abs()) @ axes.T
        correlation /= correlation.diagonal().sqrt().outer(correlation.diagonal().sqrt())
    # With few samples for its size, a correlation matrix is shrunk toward the identity.
    kept = (
        1 - (width / (width + 16 * independent_share * counts.double())).clamp(min=least_shrinkage)
    ).sqrt()
    root = torch.linalg.cholesky((correlation * kept.outer(kept)).fill_diagonal_(1))
    whitening = torch.linalg.solve_triangular(root, torch.eye(width, dtype=rows.dtype), upper=False).T
    return mean, deviation.masked_fill(counts == 0, torch.inf), whitening


def symmetric_whitening(rows: Tensor) -> Tensor:
    """The symmetric inverse root of the shrunk correlation: ZCA-cor (Kessy, Lewin and Strimmer, 2018)."""
    rows = rows.nan_to_num()
    gram = rows.T @ rows
    norms = gram.diagonal().sqrt() + 1e-6
    spreads, axes = torch.linalg.eigh(((1 - _SHRINKAGE) * gram / norms.outer(norms)).fill_diagonal_(1))
    return (axes * spreads.rsqrt()) @ axes.T


def filled(centred: Tensor, whitening: Tensor) -> Tensor:
    """Give each missing cell of `[..., D]` the value that the rest of its row suggests.

    The row's T² is then that of the cells which are present. A zero would be a large departure beside
    correlated channels.
    """
    if is_complete(centred):
        return centred
    missing = ~torch.isfinite(centred)
    known = centred.masked_fill(missing, 0.0)
    if whitening.shape[0] == 0:  # Nothing is known of how the channels go together.
        return known
    if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only a lone test like this.
        if torch.compiler.is_compiling():
            return known + _expected(known.detach(), missing, whitening, None)
    gaps = missing.any(-1)
    guesses = torch.zeros_like(known)
    columns = missing[gaps].any(0).nonzero()[:, 0]
    guesses[gaps] = _expected(known.detach()[gaps], missing[gaps], whitening, columns)
    return known + guesses


def _expected(known: Tensor, missing: Tensor, whitening: Tensor, columns: Tensor | None) -> Tensor:
    """Minimise T² over the missing cells by conjugate gradients (Hestenes and Stiefel, 1952).

    ONNX cannot solve equations. Eight steps are exact for up to eight cells in a row, and for more if few
    factors link the channels. It is faster if told the `columns` that hold missing cells.
    """
    whitening = whitening.to(known.dtype)
    scale = (whitening * whitening).sum(1).sqrt()
    scale = scale.masked_fill(scale == 0, 1.0)
    precision = (whitening / scale.unsqueeze(1)) @ (whitening / scale.unsqueeze(1)).t()
    free = missing.to(known.dtype)
    residual = -((known * scale) @ precision) * free
    if columns is not None:
        residual, free, precision = residual[:, columns], free[:, columns], precision[columns][:, columns]
    size = (residual * residual).sum(-1, keepdim=True)
    negligible = (1e-24 * size).clamp(min=1e-37)  # Not a sum, which the ONNX optimiser would drop.
    guess = _conjugate_gradients(residual, precision, free, negligible, 8)
    if columns is not None:
        guess = torch.zeros_like(known).index_copy(1, columns, guess)
    return guess / scale


def _conjugate_gradients(
    residual: Tensor, precision: Tensor, free: Tensor, negligible: Tensor, steps: int
) -> Tensor:
    if not torch.jit.is_scripting():  # noqa: SIM102
        if torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export():
            return torch.ops.tada_torch.conjugate_gradients(residual, precision, free, negligible, steps)
    direction, guess = residual, torch.zeros_like(residual)
    size = (residual * residual).sum(-1, keepdim=True)
    for _ in range(steps):
        pull = (direction @ precision) * free
        step = size / ((direction * pull).sum(-1, keepdim=True).abs() + negligible)
        guess, residual = guess + step * direction, residual - step * pull
        before, size = size, (residual * residual).sum(-1, keepdim=True)
        direction = residual + size / (before + negligible) * direction
    return guess


# The ONNX export translates this operator to a loop, and nothing else calls it.
_OPERATOR = "tada_torch::conjugate_gradients"
torch.library.define(
    _OPERATOR, "(Tensor residual, Tensor precision, Tensor free, Tensor negligible, int steps) -> Tensor"
)
torch.library.register_fake(_OPERATOR, lambda residual, *_: torch.empty_like(residual))
