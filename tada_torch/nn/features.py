"""One module from raw windows to topological features."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch.nn.atol import AtolLayer
from tada_torch.topology import CorrelationGraph, Diagrams, rips_diagrams
from tada_torch.topology.named_graphs import resolve_graph
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["TopologicalFeatures"]


class TopologicalFeatures(nn.Module):
    """`atol(rips_diagrams(graph(windows)))`: `[B, W, D]` to `[B, (max_dim + 1) * n_centers]`.

    The features say how the channels group, whatever their order, level and scale. Gradients reach the
    windows. Call `fit` once before the first forward pass, on what the layers before this one give.

    Args:
        n_centers: Centres for each homology dimension.
        max_dim: Highest homology dimension. Scripted and ONNX models take 0 or 1.
        graph: "correlation", "absolute", "spearman" (which has no gradient), "prewhitened", or a module
            or function from windows to distances `[B, D, D]`.
        trainable: Make the centres and bandwidths parameters.
        kernel, weighting, lloyd, restarts, random_state: As for `AtolLayer`.

    >>> windows = torch.randn(32, 50, 8)
    >>> model = nn.Sequential(nn.Linear(8, 6), TopologicalFeatures(), nn.Linear(10, 2))
    >>> _ = model[1].fit(model[0](windows))
    >>> model(windows).shape
    torch.Size([32, 2])
    """

    def __init__(
        self,
        n_centers: int = 5,
        max_dim: int = 1,
        graph: str | Callable[[Tensor], Tensor] | None = "correlation",
        trainable: bool = False,
        *,
        kernel: str = "gaussian",
        weighting: str = "constant",
        lloyd: str = "batch",
        restarts: int = 10,
        random_state: int | None = 0,
    ) -> None:
        super().__init__()
        self.max_dim = whole_number("max_dim", max_dim, 0)
        if isinstance(graph, type):
            raise ValueError(f"graph must be an instance, not a class. Pass {graph.__name__}().")
        self.graph = CorrelationGraph() if graph is None else resolve_graph(graph)
        # A user's graph may have weights, which need the windows in the model's own dtype.
        self.widens = type(self.graph).__module__ == CorrelationGraph.__module__
        self.atol = atol = AtolLayer(
            n_centers,
            self.max_dim + 1,
            trainable=trainable,
            kernel=kernel,
            weighting=weighting,
            lloyd=lloyd,
            restarts=restarts,
            random_state=random_state,
        )
        self.n_centers, self.out_features, self.trainable = atol.n_centers, atol.out_features, atol.trainable
        self.kernel, self.weighting, self.lloyd = atol.kernel, atol.weighting, atol.lloyd
        self.restarts, self.random_state = atol.restarts, atol.random_state

    def forward(self, windows: Tensor) -> Tensor:
        features = self.atol(self.diagrams(windows))
        return features.to(windows.dtype if windows.is_floating_point() else torch.float32)

    def diagrams(self, windows: Tensor) -> Diagrams:
        """The persistence diagram of each window."""
        if not isinstance(windows, Tensor):
            raise TypeError("Expected windows as a tensor. Convert an array with torch.as_tensor.")
        if self.widens and windows.dtype in (torch.float16, torch.bfloat16):
            windows = windows.float()  # Half precision would round most edges to the same few lengths.
        return rips_diagrams(self.graph(windows), self.max_dim)

    def fit(self, windows: Tensor | np.ndarray | Iterable[Any]) -> Self:
        """Place the centres, from windows `[B, W, D]` or from batches of them.

        Of a batch that is a tuple or a list, as a `DataLoader` gives, the first item is taken.
        """
        with torch.no_grad():
            self.atol.fit(self._fitting_diagrams(windows))
        return self

    def extra_repr(self) -> str:
        return f"out_features={self.out_features}, max_dim={self.max_dim}"

    def _fitting_diagrams(self, windows: Tensor | np.ndarray | Iterable[Any]) -> Iterator[Diagrams]:
        any_window = any_bar = False
        for item in [windows] if hasattr(windows, "shape") else windows:
            batch = item[0] if isinstance(item, tuple | list) and item else item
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
                diagrams = self.diagrams(part.to(self.atol.centers.device)).to("cpu")
                any_window, any_bar = True, any_bar or bool(diagrams.weights.any())
                yield diagrams
        if not any_bar:
            reason = "No window has two channels that vary" if any_window else "There are no windows"
            raise ValueError(
                f"{reason}, so there is nothing to fit on. Check the data, and the layers before this one."
            )
