"""From a detector's parameters to its unfitted scorer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tada_torch._checks import one_of, whole_number
from tada_torch.fitting import automatic
from tada_torch.nn import (
    AtolLayer,
    ForecastView,
    LevelView,
    MahalanobisHead,
    PairsView,
    Scorer,
    SwingView,
    TopologyView,
    View,
)
from tada_torch.nn.views.level import STATISTICS
from tada_torch.nn.views.pairs import SIGNALS
from tada_torch.topology.named_graphs import resolve_graph
from tada_torch.topology.persistence import check_homology
from tada_torch.topology.windows import REVERSALS


def assemble(params: dict[str, Any], channels: list[str], series: Sequence[np.ndarray]) -> Scorer:
    """One view of each kind for each window size. A view that has its own window comes once."""
    one_of("reversal", params["reversal"], REVERSALS)
    if isinstance(params["random_state"], np.random.RandomState | np.random.Generator):
        raise ValueError("random_state must be a whole number or None. Draw a seed from your generator.")
    wanted = params["views"]
    wanted = _listed(
        "views", [name.strip() for name in wanted.split(",")] if isinstance(wanted, str) else wanted
    )
    own = [view for view in wanted if isinstance(view, View)]
    kinds = [one_of("views", kind, ["auto", *KINDS]) for kind in wanted if kind not in own]
    given = None if is_auto(params["window"]) else window_sizes(params["window"])
    sizes = given or automatic.plain_windows(series)
    views: list[View] = []
    for size in sizes:
        views += [
            view for kind in KINDS if kind in kinds for view in KINDS[kind](size, len(channels), params)
        ]
        views += [view.sized(size, len(channels)) for view in own if size == sizes[0] or not view.window]
    if "auto" not in kinds:
        return Scorer(views, channels, params["stride"]).eval()
    chosen, weights, stride = automatic.choose(series, given)
    stride = stride if params["stride"] is None else params["stride"]
    return Scorer(chosen + views, channels, stride, weights + [1.0] * len(views)).eval()


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def window_sizes(window: Any) -> list[int]:
    return [whole_number("window", size, 2) for size in _listed("window", window)]


def _topology(size: int, n_channels: int, params: dict[str, Any]) -> list[View]:
    if n_channels < 2:
        raise ValueError(
            "At least two channels are needed, as [rows, channels]: the topology view watches how channels "
            "move together. For one channel, use TadaDetector.auto() or --auto."
        )
    check_homology(n_channels, params["max_dim"])
    options = {name: params[name] for name in ("kernel", "weighting", "lloyd", "restarts", "random_state")}
    atol = AtolLayer(params["n_centers"], params["max_dim"] + 1, **options)
    head = MahalanobisHead(atol.out_features, params["contamination"], random_state=params["random_state"])
    graph = resolve_graph(params["graph"])
    return [
        TopologyView(size, atol, head, graph=graph, extremes=params["extremes"], min_std=params["min_std"])
    ]


def _level(size: int, n_channels: int, params: dict[str, Any]) -> list[View]:
    return [LevelView(size, n_channels, statistic, params["contamination"]) for statistic in STATISTICS]


KINDS: dict[str, Callable[[int, int, dict[str, Any]], list[View]]] = {
    "topology": _topology,
    "level": _level,
    "swing": lambda size, n_channels, _: [SwingView(size, n_channels)],
    "forecast": lambda size, n_channels, _: [ForecastView(size, n_channels)],
    "pairs": lambda size, n_channels, _: [PairsView(size, n_channels, signal) for signal in SIGNALS],
}


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} needs at least one value and none twice, got {value!r}.")
    return values
