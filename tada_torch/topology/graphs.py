"""Dependency graphs: windows `[B, W, D]` to distances between channels `[B, D, D]`.

Every graph is exactly symmetric with a zero diagonal. An absent edge has infinite length.
All of this file compiles to TorchScript.
"""

import math

import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch._modes import is_transformed
from tada_torch.topology._closed_form import ClosedForm, suits_closed_form
from tada_torch.topology.padding import aligned

__all__ = ["CoherenceGraph", "CorrelationGraph", "PrewhitenedGraph", "SpearmanGraph", "correlation_graphs"]


def correlation_graphs(windows: Tensor, absolute: bool = False) -> Tensor:
    """Return `1 - correlation`, or `1 - |correlation|`, between the channels of each window.

    A channel that is constant in a window has no edges there. NaN and infinity count as missing: a pair
    is correlated over the rows that both have, and has no edge with fewer than three.

    >>> ramp = torch.arange(5.0)
    >>> correlation_graphs(torch.stack([ramp, -ramp, ramp * 0], dim=1)[None])
    tensor([[[0., 2., inf],
             [2., 0., inf],
             [inf, inf, 0.]]])
    """
    if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only a lone test like this.
        if not absolute and suits_closed_form(windows) and is_complete(windows):
            # A copy, since the backward pass reads it and a later layer may work in place.
            return ClosedForm.apply(windows.clone(), _correlation_graphs)
    return _correlation_graphs(windows, absolute)


def _correlation_graphs(windows: Tensor, absolute: bool) -> Tensor:
    values = _working_copy(windows)
    centred, present = _centre(values)
    products = centred.transpose(1, 2) @ centred
    if present is None:
        squares = products.diagonal(0, 1, 2).unsqueeze(2)
        varies = squares > 0
    else:
        # Entry [i, j] describes channel i over the rows that it shares with channel j.
        mask = present.to(centred.dtype)
        shared = mask.transpose(1, 2) @ mask
        sums = centred.transpose(1, 2) @ mask
        raw_squares = (centred * centred).transpose(1, 2) @ mask
        products = products - sums * sums.transpose(1, 2) / shared.clamp(min=1.0)
        squares = raw_squares - sums * sums / shared.clamp(min=1.0)
        varies = (squares > 1e-13 * raw_squares) & (shared >= min(3, windows.shape[1]))
    spread = torch.where(varies, squares, torch.ones_like(squares)).sqrt()
    correlation = (products / (spread * spread.transpose(1, 2))).clamp(-1.0, 1.0)
    if absolute:
        correlation = correlation.abs()
    return _as_graphs(1 - correlation, varies & varies.transpose(1, 2), windows)


class CorrelationGraph(nn.Module):
    """`correlation_graphs` as a module. With `absolute`, opposite channels are close too."""

    def __init__(self, absolute: bool = False) -> None:
        super().__init__()
        self.absolute = bool(absolute)

    def forward(self, windows: Tensor) -> Tensor:
        return correlation_graphs(windows, self.absolute)


class SpearmanGraph(nn.Module):
    """`1 - correlation` of the ranks in each window, which spikes and monotone sensor curves barely move.

    Ties share their mean rank. Each channel is ranked over its own present rows. Ranks have no gradient.
    """

    def forward(self, windows: Tensor) -> Tensor:
        values = _working_copy(windows).transpose(1, 2)
        present = torch.isfinite(values)
        filled = values.masked_fill(~present, math.inf).contiguous()
        ordered = filled.sort(dim=2)[0]
        ranks = torch.searchsorted(ordered, filled) + torch.searchsorted(ordered, filled, right=True)
        ranks = ranks.to(values.dtype).masked_fill(~present, math.nan)
        return _like(windows, correlation_graphs(ranks.transpose(1, 2)))


class PrewhitenedGraph(nn.Module):
    """`1 - correlation` of what each channel's own last `order` values do not predict.

    Smooth or oscillating channels correlate by chance, because a window holds few independent values of
    them. Each channel of each window gets a Yule-Walker autoregression, and the residuals are correlated.
    """

    def __init__(self, order: int = 4) -> None:
        super().__init__()
        self.order = whole_number("order", order)
        _offer_padding(self, PrewhitenedGraph)

    def forward(self, windows: Tensor, padded: bool = False) -> Tensor:
        """With `padded`, rows of NaN at either end are padding, and not missing rows."""
        values, _ = _sequences(windows, padded)
        length = values.shape[1]
        if length < 4 * self.order:
            raise ValueError(
                f"Prewhitening of order {self.order} needs a window of at least {4 * self.order} rows, "
                f"got {length}. Use a longer window or a lower order."
            )
        centred, present = _centre(values)
        lags = [(centred[:, lag:] * centred[:, : length - lag]).sum(1) for lag in range(self.order + 1)]
        weights = _yule_walker(torch.stack(lags))
        residuals = centred[:, self.order :]
        for lag in range(1, self.order + 1):
            earlier = centred[:, self.order - lag : length - lag]
            residuals = torch.addcmul(residuals, earlier, -weights[lag - 1].unsqueeze(1))
        if present is not None:
            residuals = residuals.masked_fill(~present[:, self.order :], math.nan)
        return _like(windows, correlation_graphs(residuals))


class CoherenceGraph(nn.Module):
    """`1 - coherence` in a frequency band: channels are close if they share a rhythm, at any lag.

    Coherence is `|Sxy|^2 / (Sxx Syy)`, averaged over the frequencies in `band` (low and high, in the unit
    of `sample_rate`). Spectra are Welch's, from Hann segments of `segment` rows that overlap by half.
    A missing value counts as the channel's mean.
    """

    basis: Tensor

    def __init__(self, band: tuple[float, float], sample_rate: float, segment: int = 64) -> None:
        super().__init__()
        low, high = band
        self.band, self.sample_rate = (float(low), float(high)), float(sample_rate)
        self.segment = whole_number("segment", segment, 4)
        if not 0 <= low <= high <= sample_rate / 2 or sample_rate <= 0:
            raise ValueError(f"band must be (low, high) within 0 to {sample_rate / 2:g}, got {band}.")
        steps = torch.arange(self.segment, dtype=torch.float64)
        frequencies = steps * sample_rate / segment
        cycles = steps[(frequencies >= low) & (frequencies <= high) & (steps > 0)]
        if len(cycles) == 0:
            raise ValueError(
                f"Segments of {segment} rows resolve steps of {sample_rate / segment:g}, and none lies in "
                f"the band {band}. Widen the band or lengthen the segment."
            )
        phase = 2 * math.pi * cycles[:, None] * steps / segment
        basis = torch.cat([phase.cos(), phase.sin()]) * torch.hann_window(segment, dtype=torch.float64)
        # Rows that sum to zero remove each segment's mean.
        self.register_buffer("basis", basis - basis.mean(1, keepdim=True), persistent=False)
        _offer_padding(self, CoherenceGraph)

    def forward(self, windows: Tensor, padded: bool = False) -> Tensor:
        """With `padded`, segments that reach into padding are left out. It takes two to have any edge."""
        values, lengths = _sequences(windows, padded)
        if values.shape[1] < 2 * self.segment:
            raise ValueError(
                f"Coherence needs a window of at least two segments of {self.segment} rows, "
                f"got {values.shape[1]} rows. Use a longer window or a shorter segment."
            )
        segments = _centre(values)[0].unfold(1, self.segment, self.segment // 2)
        if lengths is not None:
            ends = torch.arange(segments.shape[1], device=values.device) * (self.segment // 2) + self.segment
            is_whole = ends.clamp(min=2 * self.segment) <= lengths.unsqueeze(1)
            segments = segments * is_whole[:, :, None, None]
        spectra = (segments @ self.basis.to(values.dtype).t()).permute(3, 0, 1, 2)
        count = self.basis.shape[0] // 2
        power = (spectra[:count] ** 2 + spectra[count:] ** 2).sum(2).unsqueeze(3)
        has_power = power > 1e-24
        power = torch.where(has_power, power, torch.ones_like(power))
        total = values.new_zeros([values.shape[0], values.shape[2], values.shape[2]])
        for index in range(count):
            cosine, sine = spectra[index], spectra[count + index]
            real = cosine.transpose(1, 2) @ cosine + sine.transpose(1, 2) @ sine
            mixed = cosine.transpose(1, 2) @ sine
            imaginary = mixed - mixed.transpose(1, 2)
            total = total + (real**2 + imaginary**2) / (power[index] * power[index].transpose(1, 2))
        varies = has_power.any(0)
        return _as_graphs(1 - (total / count).clamp(0.0, 1.0), varies & varies.transpose(1, 2), windows)


def _offer_padding(graph: nn.Module, kind: type[nn.Module]) -> None:
    """Tell a layer to give `padded`, unless a subclass has a `forward` of its own."""
    if type(graph).forward is kind.forward:
        vars(graph)["takes_padding"] = True


def _sequences(windows: Tensor, padded: bool) -> tuple[Tensor, Tensor | None]:
    """A working copy with any padding at its end, and the lengths unless there is none."""
    values = _working_copy(windows)
    if padded and not is_complete(values):
        sequences, lengths = aligned(values)
        return sequences, lengths
    return values, None


def _working_copy(windows: Tensor) -> Tensor:
    """Check the shape and widen to float64, which autocast leaves alone. Apple GPUs have none."""
    if not isinstance(windows, Tensor):
        raise TypeError("Expected windows as a tensor. Convert an array with torch.as_tensor.")
    if windows.dim() != 3:
        raise ValueError(
            f"Expected windows of shape [B, W, D] (batch, rows, channels), got {list(windows.shape)}. "
            "Use windows[None] for one window, or sliding_windows for a series."
        )
    if windows.shape[2] < 2:
        raise ValueError("At least two channels are needed: a graph describes how channels move together.")
    if windows.shape[1] < 2:
        raise ValueError("A window needs at least two rows to have a correlation. Use a longer window.")
    return windows.float() if windows.is_mps else windows.double()


def _centre(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """Centre each channel at a scale near 1, and say which values are present unless all are."""
    shifted, present = subtract_own_value(values)
    size = shifted.detach().abs().amax(1, keepdim=True)
    return subtract_mean(shifted / size.masked_fill(size == 0, math.inf), present), present


def subtract_own_value(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """Each channel less one of its own values, and which values are present unless all are.

    Constant channels and missing values become exactly 0. That is exact for a large counter too, whose mean
    would be rounded.
    """
    if is_complete(values):
        return values - values.detach()[:, :1], None
    present = torch.isfinite(values)
    lowest = values.detach().masked_fill(~present, math.inf).amin(1, keepdim=True)
    return (values - lowest).masked_fill(~present, 0.0), present


def subtract_mean(shifted: Tensor, present: Tensor | None) -> Tensor:
    """Finish centring the result of `subtract_own_value`. Missing values stay 0."""
    if present is None:
        return shifted - shifted.mean(1, keepdim=True)
    mean = shifted.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp(min=1)
    return (shifted - mean).masked_fill(~present, 0.0)


def is_complete(values: Tensor) -> bool:
    if is_transformed():
        return False  # A traced or batched call cannot branch on data, and the general case is always right.
    return math.isfinite(float(values.detach().sum()))


def _yule_walker(lags: Tensor) -> Tensor:
    """Autoregression weights `[order, ...]` from autocovariances, by Levinson's recursion."""
    error = lags[0].masked_fill(lags[0] == 0, 1.0)
    weights = (lags[1] / error).unsqueeze(0)
    for order in range(2, lags.shape[0]):
        error = error * (1 - weights[-1] ** 2)
        reflection = (lags[order] - (weights.flip(0) * lags[1:order]).sum(0)) / error
        weights = torch.cat([weights - reflection * weights.flip(0), reflection.unsqueeze(0)])
    return weights


def _as_graphs(distances: Tensor, has_edge: Tensor, windows: Tensor) -> Tensor:
    lower = distances.masked_fill(~has_edge, math.inf).tril(-1)
    return _like(windows, lower + lower.transpose(1, 2))


def _like(windows: Tensor, graphs: Tensor) -> Tensor:
    return graphs.to(windows.dtype) if windows.is_floating_point() else graphs
