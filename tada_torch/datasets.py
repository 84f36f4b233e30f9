"""Topological Wheels: a synthetic series whose anomaly is one new link in a hidden graph."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.signal import lfilter
from scipy.sparse.csgraph import shortest_path

from tada_torch._checks import whole_number

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["pump_station", "topological_wheels"]

_RUNGS = 32
_MARGIN = 1000
_BURN_IN = 1000


def topological_wheels(
    seed: int | None = None, *, length: int = 10_000, anomaly_length: int = 500, modulus: float = 1.1
) -> tuple[np.ndarray, np.ndarray]:
    """Return a series `[length, 64]` sampled at 500 Hz, and its labels `[length]`.

    The channels sit on a circular ladder of 32 rungs, with rung 0 joined to rung 16. For `anomaly_length`
    rows (0 for none), at least 1,000 from either end, rung 8 is joined to rung 24 too. Each node has an
    AR(2) latent that peaks at 100 Hz; a channel mixes those within two steps, plus white noise.
    `modulus` is that of the AR roots: 1.1 is the standard problem and 1.05 the hard one.

    The problem is from Chazal, Levrard and Royer (2024), who give no parameters. These are this project's.

    >>> values, labels = topological_wheels(seed=0)
    >>> values.shape, int(labels.sum())
    ((10000, 64), 500)
    """
    whole_number("anomaly_length", anomaly_length, 0)
    whole_number("length", length, anomaly_length + 2 * _MARGIN if anomaly_length else 1)
    if not modulus > 1:
        raise ValueError(f"modulus must be above 1 for the latents to be stationary, got {modulus}.")
    random = np.random.default_rng(seed)
    first, second = 2 / modulus * np.cos(2 * np.pi * 100 / 500), -1 / modulus**2
    variance = (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
    shocks = random.standard_normal((_BURN_IN + length, 2 * _RUNGS)) / np.sqrt(variance)
    latents = lfilter([1], [1, -first, -second], shocks, axis=0)[_BURN_IN:]

    values = latents @ _mixing([(0, 16)])
    labels = np.zeros(length, dtype=np.int64)
    if anomaly_length:
        start = random.integers(_MARGIN, length - _MARGIN - anomaly_length, endpoint=True)
        rows = slice(start, start + anomaly_length)
        values[rows], labels[rows] = latents[rows] @ _mixing([(0, 16), (8, 24)]), 1
    return values + 0.5 * random.standard_normal(values.shape), labels


def _mixing(bridges: list[tuple[int, int]]) -> np.ndarray:
    """Weights between nodes. Node `2 * rung + rail` lies on that rung and rail."""
    rungs = np.roll(np.eye(_RUNGS), 1, axis=1)
    for one, other in bridges:
        rungs[one, other] = 1
    ladder = np.kron(rungs, np.eye(2)) + np.kron(np.eye(_RUNGS), [[0, 1], [0, 0]])
    steps = shortest_path(ladder, directed=False, unweighted=True)
    return np.where(steps <= 2, 1 / (1 + steps), 0)


def pump_station(seed: int = 0, length: int = 10_000, faults: bool = True) -> "pd.DataFrame":
    """Eight sensors round a pump, read every ten seconds, with a `time` and an `anomaly` column.

    With `faults`, a bearing overheats, the motor current stops following the flow, and a pressure sensor
    sticks, each for about a thirtieth of the rows.

    >>> pump_station(length=1000).shape
    (1000, 10)
    """
    import pandas as pd
    from scipy.signal import lfilter

    random, length = np.random.default_rng(seed), whole_number("length", length, 300)

    def wander(memory: float) -> np.ndarray:
        return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=length + 2000))[2000:]

    def noise(size: float) -> np.ndarray:
        return size * random.normal(size=length)

    hot, slipping, stuck = (
        slice(int(at * length), int((at + 0.03) * length) * faults) for at in (0.3, 0.55, 0.8)
    )
    demand, weather = wander(0.95), wander(0.999)
    load, heat = demand.copy(), np.zeros(length)
    load[slipping], heat[hot] = wander(0.95)[slipping], 25
    sensors = {
        "flow (m³/h)": 120 + 8 * demand + noise(0.8),
        "inlet pressure (bar)": 1.8 - 0.05 * demand + noise(0.015),
        "outlet pressure (bar)": 6.2 - 0.25 * demand + noise(0.04),
        "motor current (A)": 41 + 2.4 * load + noise(0.3),
        "speed (rpm)": 1480 - 3 * demand + noise(1.0),
        "bearing (°C)": 68 + 1.5 * weather + lfilter([0.2], [1, -0.8], heat + 0.8 * demand) + noise(0.2),
        "vibration (mm/s)": 2.4 + 0.1 * wander(0.9) + noise(0.1),
        "ambient (°C)": 19 + 2 * weather + noise(0.1),
    }
    sensors["outlet pressure (bar)"][stuck] = sensors["outlet pressure (bar)"][stuck.start]
    labels = np.zeros(length, dtype=int)
    labels[np.r_[hot, slipping, stuck]] = 1
    times = pd.date_range("2025-03-03", periods=length, freq="10s")
    return pd.DataFrame(
        {"time": times, **{name: values.round(3) for name, values in sensors.items()}, "anomaly": labels}
    )
