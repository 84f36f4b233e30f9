"""The view of dependency structure: TADA itself, from raw windows to scores."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import number_between
from tada_torch._compat.modules import TopologyViewUpgrade
from tada_torch.nn._atol_fit import share_of
from tada_torch.nn._fitted import FittedModule, as_arrays
from tada_torch.nn.atol import AtolLayer
from tada_torch.nn.mahalanobis import HeadWarning, MahalanobisHead
from tada_torch.nn.views._extremes import N_EXTREMES, Extremes, extremes_of
from tada_torch.nn.views.abilities import Quick
from tada_torch.nn.views.base import Evidence, View
from tada_torch.nn.views.edges import changed_edges, edge_statistics
from tada_torch.nn.views.layout import Layout, spread_evenly
from tada_torch.topology import CorrelationGraph, Diagrams, rips_diagrams
from tada_torch.topology.persistence import MIN_PERSISTENCE, find_pairs
from tada_torch.topology.portable import MAX_VERTICES, portable_diagrams
from tada_torch.topology.series import apply_graph, sliding_graphs
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["TopologyView"]

# A loop in a few normal windows is left out by the MCD, and would then score in the billions. So a
# feature's deviation counts as at least this share of one point's weight.
DEFAULT_MIN_STD = 0.03
# Even with `min_std=0`: the far tail of a kernel is 1e-100, and squares of its scores would overflow.
_LEAST_STD = 1e-9

_NORMAL_POINTS = 1500


class TopologyView(TopologyViewUpgrade, View):
    """`head(atol(rips_diagrams(graph(windows))))`: `[B, W, D]` to `[B]`.

    This is TADA (Chazal, Levrard and Royer, 2024). The output of an `encoder` of the raw windows is appended
    to the ATOL features. With `extremes`, a point far outside the normal range adds to the score (see
    docs/method.md). A layer that comes fitted keeps its centres, unless `keeps_centers` is False. When
    scripted, the view computes persistence with torch operations alone.

    >>> from tada_torch import MahalanobisHead
    >>> windows = torch.randn(64, 30, 6)
    >>> view = TopologyView(30, AtolLayer(), MahalanobisHead(10)).fit(windows)
    >>> view(windows).shape
    torch.Size([64])
    """

    least_readings = 3
    most_summaries = 20_000

    precision: Tensor

    def __init__(
        self,
        window: int | None,
        atol: AtolLayer,
        head: nn.Module,
        *,
        graph: Callable[[Tensor], Tensor] | None = None,
        encoder: nn.Module | None = None,
        extremes: bool = False,
        min_std: float = DEFAULT_MIN_STD,
        keeps_centers: bool | None = None,
    ) -> None:
        super().__init__("topology", window)
        del self.fitted  # The layer and the head each know whether they are.
        self.min_std = number_between("min_std", min_std, 0, 1000)
        self.max_dim = atol.n_dims - 1
        self.min_persistence = MIN_PERSISTENCE
        self.graph = CorrelationGraph() if graph is None else graph
        self.atol, self.encoder, self.head = atol, encoder, head
        self.keeps_centers = bool(atol.fitted if keeps_centers is None else keeps_centers)
        self.extremes, self.n_extremes = bool(extremes), N_EXTREMES
        self.guard = Extremes() if extremes else None
        # The pipeline may run in float64. Fitted modules adapt to that; a user's network is given the dtype
        # of this empty buffer, which `.to()` converts along with the network's weights.
        self.exact_head, self.exact_encoder = (
            isinstance(head, FittedModule),
            isinstance(encoder, FittedModule),
        )
        self.register_buffer("precision", torch.empty(0), persistent=False)
        self._take_traits_from_head()

    def forward(self, windows: Tensor) -> Tensor:
        return self.score(self.summarise(windows))

    def summarise(self, windows: Tensor) -> Tensor:
        return self.embed(self.diagrams(windows), windows)

    def diagrams(self, windows: Tensor) -> Diagrams:
        graphs = self.graph(windows)
        if torch.jit.is_scripting():
            return portable_diagrams(graphs, self.max_dim, self.min_persistence)
        return rips_diagrams(graphs, self.max_dim)

    def features(self, windows: Tensor) -> Tensor:
        """What the head sees, `[B, F]`."""
        return self.head_input(self.summarise(windows))

    def embed(self, diagrams: Diagrams, windows: Tensor | None = None) -> Tensor:
        """All that a score depends on: the features and the extremes. Only an encoder needs the windows."""
        features = self.atol(diagrams)
        if self.encoder is not None:
            if windows is None:
                raise ValueError("An encoder needs the raw windows as well as their diagrams.")
            if hasattr(self.encoder, "as_missing"):
                windows = self.encoder.as_missing(windows)  # type: ignore[operator]
            encoded = self.encoder(windows if self.exact_encoder else windows.to(self.precision.dtype))
            features = torch.cat([features, encoded.to(features.dtype)], dim=1)
        return torch.cat([features, extremes_of(diagrams)], dim=1)

    def score(self, embedded: Tensor) -> Tensor:
        """Scores `[B]` from the result of `embed`."""
        scores = self.head(self.head_input(embedded))
        if scores.dim() == 2 and scores.shape[1] == 1:
            scores = scores.squeeze(1)
        if scores.dim() != 1:
            raise ValueError(f"A head must map features [B, F] to scores [B], but gave {list(scores.shape)}.")
        if self.guard is not None:
            scores = scores + self.guard(embedded[:, -self.n_extremes :])
        return scores.to(embedded.dtype)

    def head_input(self, embedded: Tensor) -> Tensor:
        features = embedded[:, : -self.n_extremes]
        return features if self.exact_head else features.to(self.precision.dtype)

    @torch.jit.export
    def center_scores(self, windows: Tensor) -> Tensor:
        """The paper's per-centre scores `[B, H * K]`, or `[B, 0]` if the head has none."""
        if hasattr(self.head, "center_scores"):
            scores = self.head.center_scores(self.features(windows))  # type: ignore[operator]
            return scores[:, : self.atol.out_features]
        return windows.new_zeros([windows.shape[0], 0])

    def prepare(self, layout: Layout) -> None:
        """Fit the centres and the encoder's input scale.

        Folds share the centres: they sum up tens of points from every window, which no block can bend.
        """
        if isinstance(self.head, MahalanobisHead) and not self.head.shrinkage:
            _check_enough_windows(layout, self.head.n_features)
        chunks = list(layout.diagrams(self.graph, self.max_dim, keep=True))
        if not any(bool(chunk.weights.any()) for chunk in chunks):
            raise ValueError(
                "No window of the training data has two channels that vary, so there is nothing to learn. "
                "Check for constant or missing data, or use a longer window."
            )
        if not (self.keeps_centers and self.atol.fitted):
            self.atol.fit(chunks, distributed=layout.shared.ranks.count > 1)
        if self.encoder is not None and hasattr(self.encoder, "fit"):
            affordable = max(32, 2 * CHUNK_VALUES // (layout.window * layout.n_channels))
            numbers = spread_evenly(
                np.arange(layout.count), min(affordable, math.ceil(4 * layout.independent))
            )
            self.encoder.fit(layout.take(numbers))  # type: ignore[operator]
        self._point_weight = self._mean_weight(chunks)

    def summarise_series(self, layout: Layout) -> Iterator[Tensor]:
        chunks, ranks = layout.diagrams(self.graph, self.max_dim), layout.shared.ranks
        if ranks.count == 1:
            return self._embedded(layout, chunks, 0)
        share = list(self._embedded(layout, share_of(list(chunks), ranks), ranks.share(layout.count).start))
        return (part for parts in ranks.gather(share) for part in parts)

    def estimate(self, summaries: Tensor) -> None:
        inputs = self.head_input(summaries)
        width = inputs.shape[1]
        if getattr(self.head, "n_features", width) != width:
            raise ValueError(
                f"The head expects {self.head.n_features} features, but the ATOL layer and the encoder give "
                f"{width}. Set the head's n_features to {width}."
            )
        if isinstance(self.head, MahalanobisHead):
            is_atol = torch.arange(width) < self.atol.out_features
            least = max(self.min_std, _LEAST_STD) * getattr(self, "_point_weight", 1.0)
            fit_for_view(self.head, inputs, is_atol * least)
        elif hasattr(self.head, "fit"):
            self.head.fit(inputs)  # type: ignore[operator]
        if self.guard is not None:
            self.guard.fit(summaries[:, -self.n_extremes :])

    def re_estimate(self, summaries: Tensor) -> None:
        # Other heads cannot be refitted cheaply, so their held-out scores are in-sample ones.
        if isinstance(self.head, MahalanobisHead):
            self.head._refit(self.head_input(summaries))

    def quick(self) -> Quick | None:
        is_plain = type(self.head) is MahalanobisHead and type(self.atol) is AtolLayer
        if not is_plain or self.encoder is not None or self.atol.weighting != "constant":
            return None
        centers, bandwidths = as_arrays(self.atol.centers, self.atol.bandwidths)
        mean, whitening = as_arrays(self.head.mean, self.head.whitening)  # type: ignore[arg-type]
        # A point is the complex number birth + i death, which makes a distance one call.
        centers, sharpness = centers.astype(complex) @ [1, 1j], 1 / bandwidths[:, :, None]
        power = 2 if self.atol.kernel == "gaussian" else 1
        guard = None if self.guard is None else self.guard.of_one_diagram

        def score(rows: np.ndarray, _: dict) -> float:
            graphs = sliding_graphs(rows[-self.window :], self.window, self.window, self.graph)
            edges = find_pairs(graphs, self.max_dim, "auto", self.min_persistence)[0]
            present = edges[:, :, 1] > 0
            points = graphs.ravel()[edges].astype(np.float64, copy=False).view(complex)[:, :, 0]
            distances = np.abs(points[:, None] - centers[:, :, None]) * sharpness
            features = (np.exp(-(distances**power)) @ present[:, :, None]).ravel()
            whitened = (features - mean) @ whitening
            total = float(whitened @ whitened)
            if guard is None:
                return total
            merges = points[0, present[0]].imag.tolist()
            return total + guard(merges, [bar.imag - bar.real for bar in points[1:][present[1:]].tolist()])

        return score

    def feature_names(self) -> list[str]:
        names = [
            f"h{dim}_{center}" for dim in range(self.atol.n_dims) for center in range(self.atol.n_centers)
        ]
        width = getattr(self.head, "n_features", len(names) + getattr(self.encoder, "out_features", 0))
        return names + [f"encoded_{index}" for index in range(width - len(names))]

    def features_of(self, summaries: Tensor) -> Tensor:
        return self.head_input(summaries)

    def baseline(self, layout: Layout, normal: np.ndarray) -> dict[str, Tensor]:
        channels = layout.n_channels
        affordable = max(12, 16 * CHUNK_VALUES // (channels * max(channels, self.window)))
        numbers = spread_evenly(normal, min(128, affordable, max(8, int(2 * layout.independent))))
        some = layout.take(spread_evenly(numbers, max(2, min(32, _NORMAL_POINTS // channels))))
        diagrams = rips_diagrams(apply_graph(self.graph, some), self.max_dim)
        dims = torch.arange(self.max_dim + 1)[:, None, None].expand(*diagrams.weights.shape, 1)
        points = torch.cat([dims, diagrams.points], dim=3)[diagrams.weights > 0]
        edges = edge_statistics(self.graph, map(layout.take, np.array_split(numbers, -(-len(numbers) // 16))))
        return {name: part.float() for name, part in {**edges, "points": points}.items()}

    def evidence(self, windows: Tensor, baseline: dict[str, Tensor]) -> Evidence:
        channels, edges = changed_edges(edge_statistics(self.graph, [windows]), baseline)
        births, deaths = self.atol.centers.detach().flatten(0, 1).T.numpy()
        scores = self.center_scores(windows[:1])[0].numpy()
        dims = np.repeat(np.arange(self.atol.n_dims), self.atol.n_centers)
        points = baseline["points"]
        return Evidence(
            channels,
            edges,
            {"dim": dims, "birth": births, "death": deaths, "score": scores if scores.size else np.nan},
            self.diagrams(windows[:1]).to_lists()[0],
            [points[points[:, 0] == dim, 1:].numpy() for dim in range(self.max_dim + 1)],
        )

    def channel_scores(self, windows: Tensor) -> Tensor:
        raise RuntimeError("A diagram does not know its channels. Use TadaDetector.explain to name them.")

    def check_exportable(self, n_channels: int) -> None:
        if self.max_dim > 1:
            raise ValueError(
                f"Cannot export max_dim={self.max_dim}: H2 and above need GUDHI, which an exported file "
                "cannot call. Fit with max_dim=1."
            )
        if n_channels > MAX_VERTICES:
            raise ValueError(
                f"Cannot export {n_channels} channels: exported persistence needs memory that grows "
                f"with their cube, and the limit is {MAX_VERTICES}. Select fewer, or use the library."
            )

    def mark_fitted(self) -> Self:
        return self  # The layer and the head each keep their own flag.

    def _take_traits_from_head(self) -> None:
        # A network that was trained on these centres would make no sense of any others.
        weights = list(self.head.parameters())
        can_fit_weights = hasattr(self.head, "fit") and not isinstance(self.head, FittedModule)
        is_trained = any(weight.requires_grad or not can_fit_weights for weight in weights)
        self.refittable = getattr(self.head, "refittable", not is_trained)
        self.standard_units = isinstance(self.head, MahalanobisHead)
        if isinstance(self.head, MahalanobisHead) and not self.head.shrinkage:
            self.least_summaries = 2 * self.head.n_features + 2

    def _embedded(self, layout: Layout, chunks: Iterable[Diagrams], first: int) -> Iterator[Tensor]:
        """`embed` for the windows numbered from `first` on."""
        for chunk in chunks:
            count = len(chunk.points)
            step = CHUNK_VALUES // (layout.window * layout.n_channels) if self.encoder else count
            for start in range(0, count, max(step, 1)):
                part = chunk.select(slice(start, start + max(step, 1)))
                numbers = first + start + np.arange(len(part.points))
                yield self.embed(part, None if self.encoder is None else layout.take(numbers))
            first += count

    def _mean_weight(self, chunks: Sequence[Diagrams]) -> float:
        if self.atol.weighting == "constant":
            return 1.0
        weights = (self.atol._weigh(*chunk)[1] for chunk in chunks)
        mass, count = np.sum([(float(part.sum()), int(part.count_nonzero())) for part in weights], axis=0)
        return float(mass / max(count, 1))


def fit_for_view(head: MahalanobisHead, features: Tensor, min_std: Tensor | float) -> None:
    """Without the head's warnings: a view's thresholds are held out, and each rank has all its rows."""
    with warnings.catch_warnings(action="ignore", category=HeadWarning):
        head.fit(features, min_std=min_std)


def _check_enough_windows(layout: Layout, n_features: int) -> None:
    if layout.count > n_features:
        return
    rows = layout.n_rows + (n_features + 1 - layout.count) * layout.stride
    rows -= max((len(values) - layout.window) % layout.stride for values in layout.series)
    strides = range(layout.stride - 1, 0, -1)
    enough = next((s for s in strides if replace(layout, stride=s).count > n_features), None)
    remedy = f"use a stride of {enough}" if enough else "use a shorter window or fewer centres"
    raise ValueError(
        f"{layout.n_rows} rows give {layout.count} windows, and {n_features} features need at least "
        f"{n_features + 1}. Give at least {rows} rows, or {remedy}."
    )
