"""Why a stretch of rows scored high: which centres, which channels, which pairs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tada_torch._compat.models import Baseline  # noqa: F401  Old pickles look for it here.
from tada_torch.detection.telling.changes import Change
from tada_torch.fitting.inputs import Table
from tada_torch.fitting.scoring import layouts_of
from tada_torch.nn import Scorer
from tada_torch.nn.views import abilities
from tada_torch.nn.views.base import Edges
from tada_torch.nn.views.layout import Layout, spread_evenly
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["Explanation"]

_MOST_PAIRS = 100


@dataclass(frozen=True)
class Explanation:
    """The evidence for one event. Scores are in standard deviations of normal windows, highest first.

    Attributes:
        view: The name of the view that added most to the score.
        start_row, end_row: The rows explained, both included.
        channels: A score for each channel, by name, from that view.
        context: The values of the top six channels round the event, indexed by time.
        context_row: The row at which `context` starts.
        pairs: The pairs whose distance changed most: `first`, `second`, `normal`, `now`, `score`.
            A distance is NaN where a channel was constant or missing throughout.
        centers: For each ATOL centre: `dim`, `birth`, `death` and the paper's `score`.
        diagram: The most anomalous window's points, one array for each homology dimension.
        normal_diagram: Points of normal training windows, likewise.
        sentence: What changed, in the data's own units.
        moved: The channels that the sentence is about, and any others that changed as much.

    Without a topology view the centres and diagrams are empty, and so are the pairs without a pairs view.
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
    changes: tuple[Change, ...] = ()
    sentence: str = ""

    @property
    def moved(self) -> list[str]:
        return [change.channel for change in self.changes if change.channel]

    def led_by(self, moved: list[str], table: Table, names: list[str]) -> "Explanation":
        """With these channels first. Those of another event in the same rows may score higher."""
        if not moved or self.channels.index[0] == moved[0]:
            return self
        channels = self.channels[[*moved, *(name for name in self.channels.index if name not in moved)]]
        top, rows = list(channels.index[:6]), slice(self.context_row, self.context_row + len(self.context))
        context = pd.DataFrame(
            table.values[rows, [names.index(name) for name in top]], self.context.index, top
        )
        return replace(self, channels=channels, context=context)

    def __str__(self) -> str:
        channels = ", ".join(f"{name} ({score:.1f})" for name, score in self.channels.head(5).items())
        lines = [f"Rows {self.start_row} to {self.end_row}, {self.view} view", f"Channels: {channels}"]
        lines[1:1] = [self.sentence] if self.sentence else []
        if len(self.pairs):
            lines.append(self.pairs.head(5).to_string(index=False, float_format="{:.2f}".format))
        return "\n".join(lines)


def explain_rows(
    scorer: Scorer, baselines: dict[int, dict[str, Tensor]], table: Table, start_row: int, end_row: int
) -> Explanation:
    views = scorer.each_view()
    loud_windows, parts = [], []
    first, last = piece_of(table, start_row, end_row)
    for index, layout in enumerate(layouts_of(scorer, [table.values[first:last]])):
        if last - first < layout.window:
            loud_windows.append(torch.empty(0))
            parts.append(0.0)
            continue
        windows = layout.take(_centred_on(layout, start_row - first, end_row - first))
        each = max(1, CHUNK_VALUES // layout.n_channels**2)
        part = torch.cat(
            [scorer.contribution(index, views[index](some)) for some in windows.split(each)]
        ).numpy()
        # The louder half, loudest first: windows at the edges of an event are mostly normal.
        order = np.argsort(-part)[: (len(part) + 1) // 2]
        loud_windows.append(windows[order])
        parts.append(part[order].mean())

    names = np.array([view.name for view in views])
    kinds = sorted(set(names.tolist()), key=lambda name: (-np.sum(parts, where=names == name), name))
    # A window much longer than the event would dilute it with normal rows.
    spans = np.array([view.window for view in views])
    fits = np.where(
        spans <= max(2 * (end_row - start_row), spans.min()), np.array(parts), np.array(parts) - 1e6 * spans
    )
    loudest = [int(np.argmax(np.where(names == name, fits, -np.inf))) for name in kinds]
    loudest = [index for index in loudest if len(loud_windows[index])]
    if not loudest:
        raise ValueError("These rows make less than a window. Give more rows, or a smaller window.")
    evidence = [views[index].evidence(loud_windows[index], baselines.get(index, {})) for index in loudest]
    direct = direct_blame(scorer, table.values[first : min(last, end_row + 1)], max(0, start_row - first))
    blame = evidence[0].channels if direct is None else direct
    channels = pd.Series(blame, index=scorer.channels, name="score").sort_values(ascending=False)
    margin = max(scorer.window, end_row - start_row)
    rows = slice(max(0, start_row - margin), min(len(table.values), end_row + margin + 1))
    top = list(channels.index[:6])
    times = pd.RangeIndex(len(table.values)) if table.times is None else table.times
    context = pd.DataFrame(table.values[rows, [scorer.channels.index(one) for one in top]], times[rows], top)
    pairs = _pair_table(next((one.edges for one in evidence if one.edges is not None), None), scorer.channels)
    shape = next((one for one in evidence if one.diagram), evidence[0])
    centers = pd.DataFrame(shape.centers, columns=["dim", "birth", "death", "score"])
    return Explanation(
        *(kinds[0], start_row, end_row, channels, context, rows.start, pairs),
        *(centers.sort_values("score", ascending=False), shape.diagram, shape.normal_diagram),
    )


def piece_of(table: Table, start_row: int, end_row: int) -> tuple[int, int]:
    """The unbroken stretch that speaks for these rows: the one with most of them."""
    first, stop = max(
        table.pieces, key=lambda piece: min(piece[1], end_row + 1) - max(piece[0], start_row), default=(0, 0)
    )
    if first > end_row or stop <= start_row:
        raise ValueError(
            "The machine is off in these rows, so they were not judged. Give rows in which it runs."
        )
    return first, stop


def direct_blame(scorer: Scorer, values: np.ndarray, start: int) -> np.ndarray | None:
    """The first `direct_blame` of a view for the rows from `start` on, or for as many as memory allows."""
    for view in {view.name: view for view in scorer.each_view()}.values():
        rows = scorer.inputs(
            values[max(0, start - view.history) :][: max(1024, CHUNK_VALUES // values.shape[1])]
        )
        if (
            len(rows) > view.history
            and (found := abilities.direct_blame(view, torch.tensor(rows, dtype=torch.float64))) is not None
        ):
            return found.numpy()
    return None


def _centred_on(layout: Layout, start_row: int, end_row: int) -> np.ndarray:
    """Some of the windows whose middle lies in these rows, or else the nearest one."""
    ends = (np.array([start_row, end_row]) - layout.window / 2) / layout.stride
    first, last = ends.round().clip(0, layout.count - 1).astype(int)
    affordable = max(4, 32 * CHUNK_VALUES // layout.n_channels**2)
    return spread_evenly(np.arange(first, last + 1), min(48, affordable))


def _pair_table(edges: Edges | None, names: list[str]) -> pd.DataFrame:
    if edges is None:
        return pd.DataFrame(columns=["first", "second", "normal", "now", "score"])
    first, second = np.triu_indices(len(names), 1)
    top = np.argsort(-edges.scores[first, second], kind="stable")[:_MOST_PAIRS]
    first, second = first[top], second[top]
    values = dict(zip(("normal", "now", "score"), (part[first, second] for part in edges), strict=True))
    return pd.DataFrame({"first": np.array(names)[first], "second": np.array(names)[second], **values})
