"""Pictures of scores and events. Each function returns a matplotlib figure and leaves pyplot alone."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from tada_torch.detection import Explanation
from tada_torch.detection.telling.advice import CLEAR_STRENGTH
from tada_torch.fitting.inputs import Table, as_table
from tada_torch.fitting.roles import parse_running
from tada_torch.fitting.schema import InputSchema
from tada_torch.recipes.rows import runs
from tada_torch.report._clock import rows_after_gaps

__all__ = ["plot_event", "plot_scores"]

_INK, _ALARM, _LABEL = "#27496d", "#d1495b", "#2a9d8f"
_WEAK, _GAP, _OFF = "#8793a1", "#b8912f", "#8e7cc3"
_DIM_COLOURS = ("#27496d", "#e07a1f", "#2a9d8f", "#8e5ea2")
_BINS = 1200
_MOST_LINES = 16
_MOST_NAMES = 24


def plot_scores(
    X: Any,
    scores: np.ndarray,
    threshold: float | None = None,
    events: pd.DataFrame | None = None,
    *,
    running: str | None = None,
) -> Figure:
    """Draw the channels of a series above its row scores, with the threshold, events and any labels.

    Long series are drawn by the range of each pixel column, so that no spike is lost. More than 16
    channels are drawn as a heat map of how far each strays from its mean in each column. Give the
    detector's `running` to have the rows in which the machine is off drawn as such.
    """
    table = as_table(X)
    table = table if running is None else table.marked_by(parse_running(running, InputSchema.of(table)))
    scores = np.asarray(scores, dtype=np.float64)
    went_to = None if table.source is None or isinstance(X, Table) else table.source.source_rows
    if went_to is not None and scores.shape == went_to.shape:
        # decision_function follows the input's rows, and the figure follows time.
        by_input, scores = scores, np.full(len(table.values), np.nan)
        scores[went_to[went_to >= 0]] = by_input[went_to >= 0]
    if scores.shape != (len(table.values),):
        raise ValueError(
            f"Expected one score for each of {len(table.values)} rows, as from decision_function."
        )
    if table.is_off is not None:  # Their score of 0 would read as perfect health.
        scores = np.where(table.is_off, np.nan, scores)
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    if table.values.shape[1] <= _MOST_LINES:
        _draw_lines(top, table.values, table.channels, 0)
    else:
        _draw_heat_map(top, table)
    _draw_range(bottom, *_binned(scores[:, None], 0), label="score")
    judged = scores[~np.isnan(scores)]
    if len(judged) and judged.min() > 0 and judged.max() > 30 * np.median(judged):
        bottom.set_yscale("log")
    if threshold is not None:
        bottom.axhline(threshold, color=_ALARM, linestyle="--", linewidth=1, label="threshold")
    if events is not None and len(events):
        starts, stops = events["start_row"].to_numpy(), events["end_row"].to_numpy() + 1
        weak = np.asarray(events.get("strength", np.full(len(events), np.inf))) < CLEAR_STRENGTH
        for chosen, colour, label in ((~weak, _ALARM, "event"), (weak, _WEAK, "weak event")):
            for axes in (top, bottom) if chosen.any() else ():
                _shade(axes, starts[chosen], stops[chosen], (0, 1), colour, 0.2, label)
    for axes in (top, bottom):
        if table.is_off is not None:
            off = runs(table.is_off)
            _shade(axes, off[:, 0], off[:, 1], (0, 1), _OFF, 0.2, "machine off")
        if len(gaps := rows_after_gaps(table)):
            _shade(axes, gaps, gaps, (0, 1), _GAP, 1, "gap in time")
    if table.labels is not None and table.labels.any():
        edges = np.flatnonzero(np.diff(table.labels, prepend=0, append=0))
        _shade(bottom, edges[::2], edges[1::2], (0, 0.04), _LABEL, 1, "labelled anomaly")
    bottom.set(ylabel="score", xlim=(0, len(scores)))
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=7, frameon=False, borderaxespad=0)
    _label_time(bottom, table.times, 0, 6)
    return figure


def plot_event(explanation: Explanation) -> Figure:
    """Draw why an event was raised: its diagram and centres, and the channels involved."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    *others, bars, lines = figure.subplots(
        1, 2 + bool(explanation.diagram), width_ratios=(4, 2.2, 5)[not explanation.diagram :]
    )
    if others:
        _draw_diagram(others[0], explanation)

    top = explanation.channels[explanation.context.columns]
    bars.barh(range(len(top)), top.to_numpy(), color=_INK, height=0.5)
    bars.set_yticks(range(len(top)), [_plain(name) for name in top.index])
    bars.set(title="Channels involved", xlabel="standard deviations", ylim=(len(top) - 0.5, -0.5))

    values, first = explanation.context.to_numpy(), explanation.context_row
    _draw_lines(lines, values, [""] * len(top), first)
    lines.axvspan(explanation.start_row, explanation.end_row + 1, color=_ALARM, alpha=0.15, linewidth=0)
    lines.set(title="The same channels round the event", xlim=(first, first + len(values)))
    _label_time(lines, explanation.context.index, first, 3)
    return figure


def _draw_diagram(axes: Axes, explanation: Explanation) -> None:
    centers = explanation.centers.fillna(0)
    loudest = max(centers["score"].max(), 3)
    for dim, (now, normal) in enumerate(zip(explanation.diagram, explanation.normal_diagram, strict=True)):
        colour, own = _DIM_COLOURS[dim % len(_DIM_COLOURS)], centers[centers["dim"] == dim]
        axes.scatter(
            normal[:, 0],
            normal[:, 1],
            s=14,
            color="#c3c9cf",
            linewidths=0,
            rasterized=True,
            label="normal" * (dim == 0),
        )
        axes.scatter(
            now[:, 0],
            now[:, 1],
            s=9,
            color=colour,
            linewidths=0,
            zorder=3,
            rasterized=True,
            label=f"event, H{dim}",
        )
        sizes = 12 + 600 * own["score"] / loudest
        axes.scatter(own["birth"], own["death"], s=sizes, facecolors="none", edgecolors=_ALARM, zorder=4)
    axes.scatter([], [], s=50, facecolors="none", edgecolors=_ALARM, label="centre, by score")
    reach = 1.08 * max(axes.dataLim.x1, axes.dataLim.y1, 1e-6)
    axes.plot([0, reach], [0, reach], color="#9aa5b1", linewidth=0.6)
    limits = (-0.08 * reach, reach)
    axes.set(title="Persistence diagram", xlabel="birth", ylabel="death", xlim=limits, ylim=limits)
    axes.legend(loc="lower right", frameon=False, fontsize=8)


def _binned(values: np.ndarray, first_row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle row, and each channel's lowest and highest value, in each of a fixed number of bins."""
    edges = np.linspace(0, len(values), min(len(values), _BINS) + 1).astype(int)
    low, high = (extreme.reduceat(values, edges[:-1]).astype(np.float64) for extreme in (np.fmin, np.fmax))
    return first_row + (edges[:-1] + edges[1:]) / 2, low, high


def _draw_range(axes: Axes, rows: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    """One line that runs through the lowest and the highest value of every bin."""
    axes.plot(
        rows.repeat(2), np.column_stack([low, high]).ravel(), **{"color": _INK, "linewidth": 1.1, **style}
    )


def _draw_lines(axes: Axes, values: np.ndarray, names: list[str], first_row: int) -> None:
    rows, low, high = _binned(values, first_row)
    bottom, top = np.fmin.reduce(low), np.fmax.reduce(high)
    middle, height = (top + bottom) / 2, np.where(top > bottom, top - bottom, 1) / 0.85
    for index in range(len(names)):
        scaled = ((ends[:, index] - middle[index]) / height[index] - index for ends in (low, high))
        _draw_range(axes, rows, *scaled, linewidth=0.5, rasterized=True)
    axes.set_yticks(-np.arange(len(names)), [_plain(name) for name in names], fontsize=9)
    axes.set_ylim(0.5 - len(names), 0.5)


def _draw_heat_map(axes: Axes, table: Table) -> None:
    length, count = table.values.shape
    values = table.values if table.is_off is None else np.where(table.is_off[:, None], np.nan, table.values)
    _, low, high = _binned(values, 0)
    sample = values[:: max(1, length // 5000)].astype(np.float64)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Channels with no values.
        mean, deviation = np.nanmean(sample, axis=0), np.nanstd(sample, axis=0)
    farthest = np.maximum(high - mean, mean - low) / np.where(deviation > 1e-12 * np.abs(mean), deviation, 1)
    # Ordinary noise reaches farther in a wider bin, and should stay pale.
    usual = 0.7 * np.sqrt(2 * np.log(max(1, length / _BINS)))
    extent = (0, length, count - 0.5, -0.5)
    image = axes.imshow(farthest.T, "Blues", aspect="auto", vmin=usual, vmax=usual + 5, extent=extent)
    axes.figure.colorbar(image, ax=axes, label="standard deviations from the mean", pad=0.01)
    shown = range(0, count, -(-count // _MOST_NAMES))
    axes.set_yticks(shown, [_plain(table.channels[index]) for index in shown], fontsize=8)
    axes.set_ylabel(f"{count} channels")


def _shade(
    axes: Axes,
    starts: np.ndarray,
    stops: np.ndarray,
    band: tuple[float, float],
    colour: str,
    alpha: float,
    label: str,
) -> None:
    # The outline keeps a span that is narrower than a pixel visible.
    spans = list(zip(starts, stops - starts, strict=True))
    style = {"color": colour, "alpha": alpha, "linewidth": 0.8, "rasterized": len(spans) > 200}
    limits = axes.get_ylim()
    axes.broken_barh(spans, band, transform=axes.get_xaxis_transform(), label=label, **style)  # type: ignore[arg-type]
    axes.set_ylim(limits)


def _label_time(axes: Axes, times: pd.Index | None, first_row: int, ticks: int) -> None:
    """Rows are evenly spaced, as the detector sees them, and carry the series' own timestamps."""
    if isinstance(times, pd.DatetimeIndex) and times[-1] - times[0] >= pd.Timedelta(seconds=10):
        _label_round_times(axes, times, first_row, ticks)
        return

    def stamp(row: float, _: Any) -> str:
        if times is None:
            return f"{row:,.0f}"
        if not 0 <= row - first_row < len(times):
            return ""
        text = str(times[int(row) - first_row])
        return text.replace(" ", "\n") if isinstance(times, pd.DatetimeIndex) else _plain(text)

    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(stamp))
    axes.set_xlabel("row" if times is None else "")


def _label_round_times(axes: Axes, times: pd.DatetimeIndex, first_row: int, ticks: int) -> None:
    """Ticks at round times, apart from those that fall in a gap."""
    days = date2num(times.tz_convert(None) if times.tz else times)
    step = np.median(np.diff(days))
    recorded = min(1, step * len(days) / (days[-1] - days[0]))
    wanted = round(ticks / max(recorded, 0.05))
    locator = AutoDateLocator(times.tz, minticks=max(2, wanted // 2), maxticks=2 * wanted + 1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It then takes the longest step.
        round_days = np.asarray(locator.tick_values(times[0].to_pydatetime(), times[-1].to_pydatetime()))
    rows = np.searchsorted(days, round_days - step / 2).clip(max=len(days) - 1)
    is_near = np.abs(days[rows] - round_days) <= step
    formatter = ConciseDateFormatter(locator, times.tz)
    labels = formatter.format_ticks(list(round_days[is_near])) if is_near.any() else []
    axes.set_xticks(first_row + rows[is_near], labels)
    axes.set_xlabel(f"from {times[0]:%Y-%m-%d %H:%M}")


def _plain(name: str) -> str:
    """A name that fits, and that matplotlib will not read as mathematics."""
    short = name if len(name) <= 32 else f"{name[:12]}\u2026{name[-19:]}"
    return short.replace("$", r"\$")
