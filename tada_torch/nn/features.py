"""Layers from raw windows to topological features: of how the channels group, and of each one's shape."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch._modes import is_transformed
from tada_torch.nn._fitted import sparing_buffers, tensors_in
from tada_torch.nn.atol import AtolLayer
from tada_torch.topology import CorrelationGraph, Diagrams, rips_diagrams, signal_diagrams
from tada_torch.topology.graphs import is_complete, subtract_mean, subtract_own_value
from tada_torch.topology.named_graphs import resolve_graph
from tada_torch.topology.padding import spans_of
from tada_torch.topology.persistence import check_homology
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["SignalFeatures", "TopologicalFeatures"]


class WindowFeatures(nn.Module):
    """An `AtolLayer` on diagrams that a subclass makes of each window."""

    _nothing_to_see = ""  # why windows may have no bars

    def __init__(self, n_centers: int, n_dims: int, **options: Any) -> None:
        super().__init__()
        self.atol = AtolLayer(n_centers, n_dims, **options)
        for name in ("n_centers", "trainable", "kernel", "weighting", "lloyd", "restarts", "random_state"):
            setattr(self, name, getattr(self.atol, name))

    @property
    def fitted(self) -> Tensor:
        return self.atol.fitted

    @property
    def lazy(self) -> bool:
        return self.atol.lazy

    def fit(self, windows: Tensor | np.ndarray | Iterable[Any]) -> Self:
        """Place the centres, from windows `[B, W, D]` or from batches of them.

        Of a batch that is a tuple or a list, as a `DataLoader` gives, the first item is taken.
        """
        with torch.no_grad():
            self.atol.fit(self._fitting_diagrams(windows))
        return self

    def reset_parameters(self) -> None:
        """Forget the centres."""
        self.atol.reset_parameters()

    def _for_atol(self, windows: Tensor) -> Diagrams:
        raise NotImplementedError

    def _fitting_diagrams(self, windows: Tensor | np.ndarray | Iterable[Any]) -> Iterator[Diagrams]:
        any_window = any_bar = False
        for batch in tensors_in(windows):
            if not isinstance(batch, Tensor | np.ndarray) or batch.ndim != 3:
                found = list(batch.shape) if hasattr(batch, "shape") else type(batch).__name__
                raise ValueError(
                    f"Expected windows of shape [B, W, D] (batch, rows, channels) or batches of them, got "
                    f"{found}. Use sliding_windows for a series."
                )
            step = max(1, CHUNK_VALUES // max(1, batch.shape[2] * max(batch.shape[1:])))
            for first in range(0, len(batch), step):
                part = batch[first : first + step]
                part = part if isinstance(part, Tensor) else torch.from_numpy(np.array(part))
                diagrams = self._for_atol(part.to(self.atol.centers.device)).to("cpu")
                any_window, any_bar = True, any_bar or bool(diagrams.weights.any())
                yield diagrams
        if not any_bar:
            reason = self._nothing_to_see if any_window else "There are no windows"
            raise ValueError(
                f"{reason}, so there is nothing to fit on. Check the data, and the layers before this one."
            )


class TopologicalFeatures(WindowFeatures):
    """`atol(rips_diagrams(graph(windows)))`: `[B, W, D]` to `[B, (max_dim + 1) * n_centers]`.

    The features say how the channels group, whatever their order, level and scale. Gradients reach the
    windows. Unless the layer is `lazy`, call `fit` first, on what the layers before this one give.

    Args:
        n_centers: Centres for each homology dimension.
        max_dim: Highest homology dimension. Scripted and ONNX models take 0 or 1.
        graph: "correlation", "absolute", "spearman" (which has no gradient), "prewhitened", or a module
            or function from windows to distances `[B, D, D]`.
        trainable: Make the centres and bandwidths parameters.
        lazy, kernel, weighting, lloyd, restarts, random_state: As for `AtolLayer`.

    >>> windows = torch.randn(32, 50, 8)
    >>> model = nn.Sequential(nn.Linear(8, 6), TopologicalFeatures(), nn.Linear(10, 2))
    >>> _ = model[1].fit(model[0](windows))
    >>> model(windows).shape
    torch.Size([32, 2])
    """

    _nothing_to_see = "No window has two channels that vary"

    def __init__(
        self,
        n_centers: int = 5,
        max_dim: int = 1,
        graph: str | Callable[[Tensor], Tensor] | None = "correlation",
        trainable: bool = False,
        *,
        lazy: bool = False,
        kernel: str = "gaussian",
        weighting: str = "constant",
        lloyd: str = "batch",
        restarts: int = 10,
        random_state: int | None = 0,
    ) -> None:
        max_dim = whole_number("max_dim", max_dim, 0)
        options = {"kernel": kernel, "weighting": weighting, "lloyd": lloyd, "restarts": restarts}
        super().__init__(
            n_centers, max_dim + 1, trainable=trainable, lazy=lazy, random_state=random_state, **options
        )
        self.max_dim, self.out_features = max_dim, self.atol.out_features
        if isinstance(graph, type):
            raise ValueError(f"graph must be an instance, not a class. Pass {graph.__name__}().")
        self.graph = CorrelationGraph() if graph is None else resolve_graph(graph)
        # A user's graph may have weights, which need the windows in the model's own dtype.
        self.widens = type(self.graph).__module__ == CorrelationGraph.__module__

    def forward(self, windows: Tensor) -> Tensor:
        features = self.atol(self.diagrams(windows))
        return features.to(windows.dtype if windows.is_floating_point() else torch.float32)

    def diagrams(self, windows: Tensor) -> Diagrams:
        """The persistence diagram of each window."""
        _check_tensor(windows)
        if not torch.jit.is_scripting():  # noqa: SIM102
            if self.widens and windows.dim() == 3 and not is_transformed():
                check_homology(windows.shape[2], self.max_dim)  # Before the graphs take the memory.
        if self.widens and windows.dtype in (torch.float16, torch.bfloat16):
            windows = windows.float()  # Half precision would round most edges to the same few lengths.
        if hasattr(self.graph, "takes_padding"):
            return rips_diagrams(self.graph(windows, True), self.max_dim)  # type: ignore[call-arg]
        else:  # TorchScript compiles one branch alone.
            return rips_diagrams(self.graph(windows), self.max_dim)

    def extra_repr(self) -> str:
        return f"out_features={self.out_features}, max_dim={self.max_dim}"

    def _for_atol(self, windows: Tensor) -> Diagrams:
        return self.diagrams(windows)


class SignalFeatures(WindowFeatures):
    """The shape of each channel's waveform: `[B, W, D]` to `[B, D * 2 * n_centers]`, channel by channel.

    Each channel is standardised in its window, so its level and scale do not count. `signal_diagrams` are
    taken of it and of its slope, and a feature is the square root of `AtolLayer`'s. All channels share the
    centres. Windows may differ in length from call to call. Gradients reach them, NaN is missing,
    and rows of NaN at either end are padding.

    Args:
        n_centers: Centres for the signal, and as many for its slope.
        trainable: Make the centres and bandwidths parameters.
        n_channels: `D`. Without it, `fit` learns it, and `out_features` is 0 until then.
        lazy: As for `AtolLayer`. It needs `n_channels`.
        kernel, weighting, lloyd, restarts, random_state: As for `AtolLayer`.

    >>> windows = torch.randn(32, 50, 3)
    >>> SignalFeatures(n_centers=4).fit(windows)(windows).shape
    torch.Size([32, 24])
    """

    _nothing_to_see = "No window has a channel that varies"
    channel_count: Tensor  # `n_channels`, for the state_dict

    def __init__(
        self,
        n_centers: int = 16,
        trainable: bool = False,
        *,
        n_channels: int | None = None,
        lazy: bool = False,
        kernel: str = "gaussian",
        weighting: str = "persistence",
        lloyd: str = "batch",
        restarts: int = 10,
        random_state: int | None = 0,
    ) -> None:
        if lazy and not n_channels:
            raise ValueError("lazy=True needs n_channels, so that out_features is known at once. Give it.")
        options = {"kernel": kernel, "weighting": weighting, "lloyd": lloyd, "restarts": restarts}
        super().__init__(n_centers, 2, trainable=trainable, lazy=lazy, random_state=random_state, **options)
        # The slope is taken over this share of a sequence, and so does not depend on the sampling rate.
        self.slope_share = 1 / 64
        # Under a root, this keeps the gradient finite where a centre has no points near it.
        self.least_mass = 1e-6
        self.register_buffer("channel_count", torch.tensor(0.0))
        self._set_channels(whole_number("n_channels", n_channels) if n_channels else 0)
        self._learns_channels = not n_channels

    def forward(self, windows: Tensor) -> Tensor:
        self.atol._check_flag(self.channel_count, self.atol._unfitted_message)
        features = (self.atol(self._for_atol(windows)) + self.least_mass).sqrt()
        features = features.reshape(windows.shape[0], self.out_features)
        return features.to(windows.dtype if windows.is_floating_point() else torch.float32)

    def diagrams(self, windows: Tensor) -> Diagrams:
        """Points `[B * D, 2, P, 2]`: for each window and channel, those of its signal and of its slope."""
        _check_tensor(windows)
        if windows.dim() != 3 or windows.shape[1] < 2:
            raise ValueError(
                f"Expected windows of shape [B, W, D] (batch, rows, channels) with two rows or more, got "
                f"{list(windows.shape)}. Use signals[:, :, None] for one channel."
            )
        is_narrow = windows.is_floating_point() and windows.dtype != torch.float64
        values = _standardised(windows.float() if is_narrow else windows.double())
        slopes = values - self._earlier(values)
        pairs = torch.stack([values, slopes], dim=3).transpose(1, 2).flatten(0, 1)
        return signal_diagrams(pairs)

    def fit(self, windows: Tensor | np.ndarray | Iterable[Any]) -> Self:
        """Place the centres, from windows `[B, W, D]` or from batches of them, as a `DataLoader` gives."""
        known = self.n_channels
        if self._learns_channels:
            self._set_channels(0)
        try:
            return super().fit(windows)
        except BaseException:
            self._set_channels(known)
            raise

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._set_channels(0 if self._learns_channels else self.n_channels)

    def extra_repr(self) -> str:
        return f"n_channels={self.n_channels}, out_features={self.out_features}"

    def _for_atol(self, windows: Tensor) -> Diagrams:
        diagrams = self.diagrams(windows)
        if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only a lone test like this.
            if not self.n_channels:
                self._set_channels(windows.shape[2])
        if windows.shape[2] != self.n_channels:
            raise ValueError(
                f"Expected windows [B, W, {self.n_channels}] (batch, rows, channels), got "
                f"{list(windows.shape)}. Channels come last: after a Conv1d, swap the last two axes."
            )
        return diagrams

    def _earlier(self, values: Tensor) -> Tensor:
        """The readings from which slopes are taken. The first rows have none, and count as missing."""
        if is_complete(values):
            lag = max(1, int(self.slope_share * values.shape[1]))
            return torch.cat([torch.full_like(values[:, :lag], torch.nan), values[:, :-lag]], dim=1)
        lags = (self.slope_share * spans_of(values)[1]).long().clamp(min=1)
        rows = (torch.arange(values.shape[1], device=values.device) - lags.unsqueeze(1)).unsqueeze(2)
        return values.gather(1, rows.clamp(min=0).expand_as(values)).masked_fill(rows < 0, torch.nan)

    def _set_channels(self, count: int) -> None:
        self.n_channels, self.out_features = count, count * self.atol.out_features
        self.channel_count.fill_(count)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_buffers(self, fn), recurse)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        count = round(float(state_dict.get(prefix + "channel_count", self.n_channels)))
        if count != self.n_channels and not self._learns_channels:
            raise ValueError(
                f"This state is for {count} channels, and the layer has {self.n_channels}. Build it with "
                f"n_channels={count}."
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._set_channels(count)


def _check_tensor(windows: Tensor) -> None:
    if not isinstance(windows, Tensor):
        raise TypeError("Expected windows as a tensor. Convert an array with torch.as_tensor.")


def _standardised(windows: Tensor) -> Tensor:
    """A constant channel becomes 0, and a missing value stays NaN."""
    shifted, present = subtract_own_value(windows)
    # First to a size of 1, so that no square overflows or vanishes.
    size = shifted.detach().abs().amax(1, keepdim=True)
    centred = subtract_mean(shifted / size.masked_fill(size == 0, torch.inf), present)
    squares = (centred * centred).sum(1, keepdim=True)
    if present is None:
        return centred / (squares / windows.shape[1]).masked_fill(squares == 0, 1.0).sqrt()
    variance = squares / present.sum(1, keepdim=True).clamp(min=1)
    return (centred / variance.masked_fill(squares == 0, 1.0).sqrt()).masked_fill(~present, torch.nan)
