"""Why a stretch of rows scored high: which centres, which channels, which pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tada_torch.detection._inputs import Table
from tada_torch.detection._layout import Layout, spread_evenly
from tada_torch.nn import Scorer, TopologyView
from tada_torch.topology import rips_diagrams
from tada_torch.topology.series import apply_graph
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["Explanation"]

_MOST_PAIRS = 100
_NORMAL_POINTS = 1500


@dataclass(frozen=True)
class Explanation:
    """The evidence for one event. Scores are in standard deviations of normal windows, highest first.

    Attributes:
        view: "topology", "level" or "swing", whichever added most to the score.
        start_row, end_row: The rows explained, both included.
        channels: A score for each channel, by name, from that view.
        context: The values of the top six channels round the event, indexed by time.
        context_row: The row at which `context` starts.
        pairs: The pairs whose distance changed most: `first`, `second`, `normal`, `now`, `score`.
            A distance is NaN where a channel was constant or missing throughout.
        centers: For each ATOL centre: `dim`, `birth`, `death` and the paper's `score`.
        diagram: The most anomalous window's points, one array for each homology dimension.
        normal_diagram: Points of normal training windows, likewise.

    Without a topology view, the last four are empty.
    """

    view: str
    start_row: int
    end_row: int
    channels: pd.Series
    context: pd.DataFrame
    context_row: int
    pairs: pd.DataFrame
    centers: pd.DataFrame
    diagram: list[np.ndarray]
    normal_diagram: list[np.ndarray]

    def __str__(self) -> str:
        channels = ", ".join(f"{name} ({score:.1f})" for name, score in self.channels.head(5).items())
        lines = [f"Rows {self.start_row} to {self.end_row}, {self.view} view", f"Channels: {channels}"]
        if len(self.pairs):
            lines.append(self.pairs.head(5).to_string(index=False, float_format="{:.2f}".format))
        return "\n".join(lines)


class Baseline(NamedTuple):
    """What the graphs and diagrams of normal training windows look like."""

    mean: Tensor  # [D, D] of each edge, an absent one counting as 1, which is no correlation
    deviation: Tensor  # [D, D]
    presence: Tensor  # [D, D] share of the windows that have the edge
    points: Tensor  # [n, 3] homology dimension, birth, death


@torch.no_grad()
def learn_baseline(view: TopologyView, layout: Layout, ignored: np.ndarray) -> Baseline:
    channels = layout.series[0].shape[1]
    affordable = max(12, 16 * CHUNK_VALUES // (channels * max(channels, view.window)))
    numbers = spread_evenly(
        np.flatnonzero(~ignored), min(128, affordable, max(8, int(2 * layout.independent)))
    )
    some = layout.take(spread_evenly(numbers, max(2, min(32, _NORMAL_POINTS // channels))))
    diagrams = rips_diagrams(apply_graph(view.graph, some.to(view.precision.device)), view.max_dim).to("cpu")
    dims = torch.arange(view.max_dim + 1)[:, None, None].expand(*diagrams.weights.shape, 1)
    points = torch.cat([dims, diagrams.points], dim=3)[diagrams.weights > 0]
    return Baseline(*(part.float() for part in (*_edge_statistics(view, layout, numbers), points)))


@torch.no_grad()
def explain_rows(
    scorer: Scorer, baselines: dict[int, Baseline], table: Table, start_row: int, end_row: int
) -> Explanation:
    views = scorer.each_view()
    layouts = [Layout([table.values], view.window, scorer.stride) for view in views]
    numbers, parts = [], []
    for index, (view, layout) in enumerate(zip(views, layouts, strict=True)):
        centred = _centred_on(layout, start_row, end_row)
        part = torch.cat(
            [scorer.contribution(index, view(layout.take(one))) for one in centred[:, None]]
        ).numpy()
        # The louder half, loudest first: windows at the edges of an event are mostly normal.
        order = np.argsort(-part)[: (len(part) + 1) // 2]
        numbers.append(centred[order])
        parts.append(part[order].mean())

    names = np.array([view.name for view in views])
    loudest = {name: int(np.argmax(np.where(names == name, parts, -np.inf))) for name in names.tolist()}
    name = max(loudest, key=lambda name: np.sum(parts, where=names == name))
    pairs = pd.DataFrame(columns=["first", "second", "normal", "now", "score"])
    centers = pd.DataFrame(columns=["dim", "birth", "death", "score"])
    diagram, normal = [], []
    if "topology" in loudest:
        index = loudest["topology"]
        view, baseline = views[index], baselines[index]
        assert isinstance(view, TopologyView)
        channel_scores, pairs = _changed_edges(
            view, layouts[index], numbers[index], baseline, scorer.channels
        )
        peak = layouts[index].take(numbers[index][:1])
        centers, diagram = _center_table(view, peak), view.diagrams(peak).to_lists()[0]
        normal = [baseline.points[baseline.points[:, 0] == dim, 1:].numpy() for dim in range(len(diagram))]
    if name != "topology":
        index = loudest[name]
        view = views[index]
        assert not isinstance(view, TopologyView)
        channel_scores = view.channel_scores(layouts[index].take(numbers[index])).mean(0).numpy()
    channels = pd.Series(channel_scores, index=scorer.channels, name="score").sort_values(ascending=False)
    margin = max(scorer.window, end_row - start_row)
    rows = slice(max(0, start_row - margin), min(len(table.values), end_row + margin + 1))
    top = list(channels.index[:6])
    times = pd.RangeIndex(len(table.values)) if table.times is None else table.times
    context = pd.DataFrame(table.values[rows, [scorer.channels.index(one) for one in top]], times[rows], top)
    return Explanation(
        name, start_row, end_row, channels, context, rows.start, pairs, centers, diagram, normal
    )


def _centred_on(layout: Layout, start_row: int, end_row: int) -> np.ndarray:
    """Some of the windows whose middle lies in these rows, or else the nearest one."""
    ends = (np.array([start_row, end_row]) - layout.window / 2) / layout.stride
    first, last = ends.round().clip(0, layout.count - 1).astype(int)
    affordable = max(4, 32 * CHUNK_VALUES // layout.series[0].shape[1] ** 2)
    return spread_evenly(np.arange(first, last + 1), min(48, affordable))


def _edge_statistics(
    view: TopologyView, layout: Layout, numbers: np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    channels = layout.series[0].shape[1]
    totals = torch.zeros(3, channels, channels, dtype=torch.float64)
    step = max(1, CHUNK_VALUES // 8 // (channels * max(channels, layout.window)))
    for start in range(0, len(numbers), step):
        windows = layout.take(numbers[start : start + step]).to(view.precision.device)
        graphs = apply_graph(view.graph, windows).cpu()
        present = graphs < torch.inf
        graphs = torch.where(present, graphs, 1)
        for total, term in zip(totals, (graphs, graphs.square(), present), strict=True):
            total += term.sum(0)
    mean, squares, presence = totals / len(numbers)
    return mean, (squares - mean.square()).clamp(min=0).sqrt(), presence


def _changed_edges(
    view: TopologyView, layout: Layout, numbers: np.ndarray, baseline: Baseline, names: list[str]
) -> tuple[np.ndarray, pd.DataFrame]:
    now, _, presence = (part.numpy() for part in _edge_statistics(view, layout, numbers))
    normal, deviation, usual_presence, _ = (part.numpy() for part in baseline)
    # A few windows give a rough deviation, and a pair that never moved gives none: both lean on the typical.
    typical = np.median(deviation[deviation > 0]) if deviation.any() else 0.0
    moved = (now - normal) / np.sqrt(deviation**2 + (0.25 * typical) ** 2 + 1e-6)
    vanished = (presence - usual_presence) / np.sqrt(usual_presence * (1 - usual_presence) + 0.01)
    scores = np.maximum(np.abs(moved), np.abs(vanished))
    np.fill_diagonal(scores, 0)
    first, second = np.triu_indices(len(names), 1)
    top = np.argsort(-scores[first, second], kind="stable")[:_MOST_PAIRS]
    edges = first[top], second[top]
    pairs = {
        "first": np.array(names)[edges[0]],
        "second": np.array(names)[edges[1]],
        "normal": np.where(usual_presence[edges] > 0, normal[edges], np.nan),
        "now": np.where(presence[edges] > 0, now[edges], np.nan),
        "score": scores[edges],
    }
    return np.sqrt((scores**2).sum(1) / (len(names) - 1)), pd.DataFrame(pairs)


def _center_table(view: TopologyView, window: Tensor) -> pd.DataFrame:
    births, deaths = view.atol.centers.detach().flatten(0, 1).T.numpy()
    scores = view.center_scores(window)[0].numpy()
    dims = np.repeat(np.arange(view.atol.n_dims), view.atol.n_centers)
    table = pd.DataFrame(
        {"dim": dims, "birth": births, "death": deaths, "score": scores if scores.size else np.nan}
    )
    return table.sort_values("score", ascending=False)
