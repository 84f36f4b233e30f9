"""From a detector's parameters to its unfitted scorer."""

import copy
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from tada_torch._checks import one_of, whole_number
from tada_torch.fitting.roles import input_numbers, parse_running
from tada_torch.fitting.schema import InputSchema
from tada_torch.io.series import format_duration, parse_duration
from tada_torch.nn import (
    AtolLayer,
    ForecastView,
    LevelView,
    MahalanobisHead,
    PairsView,
    Scorer,
    SignalsView,
    SwingView,
    TopologyView,
    View,
)
from tada_torch.nn.checks import PlainChecks
from tada_torch.nn.views.level import STATISTICS
from tada_torch.nn.views.pairs import SIGNALS
from tada_torch.recipes import auto_views
from tada_torch.topology.named_graphs import resolve_graph
from tada_torch.topology.persistence import check_homology
from tada_torch.topology.windows import REVERSALS

# The parameters that only the view named "topology" reads.
TOPOLOGY_SETTINGS = (
    "graph",
    "max_dim",
    "n_centers",
    "kernel",
    "weighting",
    "lloyd",
    "restarts",
    "extremes",
    "min_std",
)


def assemble(params: Mapping[str, Any], schema: InputSchema, lengths: Sequence[int], n_rows: int) -> Scorer:
    """One view of each kind for each window size. A view that has its own window comes once.

    Automatic windows suit training data of `n_rows` rows, in series that run unbroken for `lengths`.
    """
    one_of("reversal", params["reversal"], REVERSALS)
    if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
        raise ValueError("random_state must be a whole number or None. Draw a seed from your generator.")
    n_channels = len(schema.channels)
    stride = in_rows("stride", params["stride"], schema.period)
    wanted = listed_views(params["views"])
    kinds = [one_of("views", kind, ["auto", *KINDS]) for kind in wanted if not isinstance(kind, View)]
    given = None if is_auto(params["window"]) else window_sizes(params["window"], schema.period)
    longest = auto_views.longest_window(lengths, n_rows)
    sizes = given or auto_views.plain_windows(longest)

    views: list[View] = []
    for size in sizes:
        for kind in KINDS:
            if kind in kinds and (given or kind != "signals"):
                views += KINDS[kind](size, n_channels, params)
        for origin, view in enumerate(wanted):
            if isinstance(view, View) and (size == sizes[0] or not view.window):
                views.append(_sized_copy(view, origin, size, n_channels))
    if "signals" in kinds and not given:
        views += [
            view for size in auto_views.signal_windows(longest) for view in _signals(size, n_channels, params)
        ]
        if stride is None and "auto" not in kinds:
            stride = auto_views.SIGNALS_STRIDE
    # A subclass's constructor may be older than these two.
    inputs = input_numbers(params.get("inputs"), schema.channels)
    running = parse_running(params.get("running"), schema)
    if inputs and (views or "auto" not in kinds):
        raise ValueError(
            "inputs needs the automatic detector with no further views, since those would judge the inputs "
            "too. Use TadaDetector.auto(inputs=...) or --auto."
        )
    if "auto" not in kinds:
        return Scorer(views, schema.channels, stride, running=running).eval()

    if given is None and n_rows < auto_views.LEAST_TRAINING_ROWS:
        raise ValueError(
            f"{n_rows} rows are too few to tell what is normal: any threshold would be a guess. Give "
            f"at least {auto_views.LEAST_TRAINING_ROWS}, and better some thousands."
        )
    choice = auto_views.choose(n_channels, longest, given, inputs)
    weights = choice.weights + [1.0] * len(views)
    return Scorer(
        choice.views + views,
        schema.channels,
        choice.stride if stride is None else stride,
        weights,
        PlainChecks(n_channels),
        running,
    ).eval()


def listed_views(views: Any) -> list[Any]:
    """The names and the `View`s that `views=` asks for."""
    return _listed("views", [name.strip() for name in views.split(",")] if isinstance(views, str) else views)


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def window_sizes(window: Any, period: float | None) -> list[int]:
    sizes = _listed("window", window)
    return list(dict.fromkeys(whole_number("window", in_rows("window", size, period), 2) for size in sizes))


def in_rows(name: str, length: Any, period: float | None) -> Any:
    """A duration such as "10min" as a number of rows. Anything else comes back as it is."""
    if not isinstance(length, str | timedelta | np.timedelta64):
        return length
    try:
        seconds = parse_duration(length)
    except ValueError as error:
        raise ValueError(f"{name} must be a whole number of rows or a duration: {error}.") from None
    if period is None:
        raise ValueError(f"{name}={length!r} needs data with a time column. Give a number of rows instead.")
    if 0 < seconds < period * (1.5 if name == "window" else 0.5):
        raise ValueError(f"{name}={length!r} is too short for rows that are {format_duration(period)} apart.")
    return round(seconds / period)


def _sized_copy(view: View, origin: int, window: int, n_channels: int) -> View:
    view = copy.deepcopy(view)
    vars(view)["_origin"] = origin  # A file keeps it, to tell which of the user's views this came from.
    view.window, view.n_channels = view.window or window, n_channels
    return view


def _topology(size: int, n_channels: int, params: Mapping[str, Any]) -> list[View]:
    if n_channels < 2:
        raise ValueError(
            "At least two channels are needed, as [rows, channels]: the topology view watches how channels "
            "move together. For one channel, use TadaDetector.auto() or --auto, or the view 'signals'."
        )
    check_homology(n_channels, params["max_dim"])
    options = {name: params[name] for name in ("kernel", "weighting", "lloyd", "restarts", "random_state")}
    atol = AtolLayer(params["n_centers"], params["max_dim"] + 1, **options)
    head = MahalanobisHead(atol.out_features, params["contamination"], random_state=params["random_state"])
    graph = resolve_graph(params["graph"])
    return [
        TopologyView(size, atol, head, graph=graph, extremes=params["extremes"], min_std=params["min_std"])
    ]


def _level(size: int, n_channels: int, params: Mapping[str, Any]) -> list[View]:
    return [LevelView(size, n_channels, statistic, params["contamination"]) for statistic in STATISTICS]


def _signals(size: int, n_channels: int, params: Mapping[str, Any]) -> list[View]:
    return [SignalsView(size, n_channels, random_state=params["random_state"])]


KINDS: dict[str, Callable[[int, int, Mapping[str, Any]], list[View]]] = {
    "topology": _topology,
    "level": _level,
    "swing": lambda size, n_channels, _: [SwingView(size, n_channels)],
    "forecast": lambda size, n_channels, _: [ForecastView(size, n_channels)],
    "pairs": lambda size, n_channels, _: [PairsView(size, n_channels, signal) for signal in SIGNALS],
    "signals": _signals,
}


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} needs at least one value and none twice, got {value!r}.")
    return values
