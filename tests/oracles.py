"""Independent answers and awkward inputs that several test files share."""

import numpy as np
from gudhi import SimplexTree


def gudhi_bars(graph, max_dim=1):
    """Finite bars from GUDHI's simplex tree, which shares no code with either engine."""
    tree = SimplexTree()
    tree.insert_batch(np.arange(len(graph))[None], np.zeros(len(graph)))
    u, v = np.nonzero(np.tril(np.isfinite(graph), -1))
    if len(u):
        tree.insert_batch(np.stack([u, v]), graph[u, v])
    tree.expansion(max_dim + 1)
    tree.compute_persistence(homology_coeff_field=2, min_persistence=-1, persistence_dim_max=False)
    bars = [tree.persistence_intervals_in_dimension(dim).reshape(-1, 2) for dim in range(max_dim + 1)]
    bars = [points[np.isfinite(points[:, 1])] for points in bars]
    return [bars[0], *(points[points[:, 1] - points[:, 0] > 1e-6] for points in bars[1:])]


def assert_same_bars(actual, expected, atol=0.0):
    for ours, theirs in zip(actual, expected, strict=True):
        assert ours.shape == theirs.shape
        if atol:  # Rounding may reorder points, so compare each coordinate's sorted values.
            np.testing.assert_allclose(np.sort(ours, axis=0), np.sort(theirs, axis=0), rtol=0, atol=atol)
        else:
            np.testing.assert_array_equal(ours[np.lexsort(ours.T)], theirs[np.lexsort(theirs.T)])


GRAPH_KINDS = ("uniform", "ties", "zeros", "sparse", "isolated", "circle", "scales")


def random_graph(kind, size, seed):
    random = np.random.default_rng([seed, size])
    lengths = random.random((size, size))
    if kind == "ties":
        lengths = np.ceil(lengths * 4)
    elif kind == "zeros":
        lengths[random.random((size, size)) < 0.15] = 0
    elif kind == "sparse":
        lengths[random.random((size, size)) < 0.6] = np.inf
    elif kind == "isolated":
        alone = random.random(size) < 0.3
        lengths[alone] = lengths[:, alone] = np.inf
    elif kind == "circle":
        points = np.exp(2j * np.pi * random.random(size)) + 0.1 * random.normal(size=size)
        lengths = np.abs(points[:, None] - points)
    elif kind == "scales":
        lengths = 10 ** (lengths * 24 - 20)
    lower = np.tril(lengths, -1)
    return lower + lower.T


def coupled_series(length=2000, channels=6, seed=0, broken=None):
    """Channels that follow one factor. In the rows `broken`, channel 0 is noise of the same variance."""
    random = np.random.default_rng(seed)
    values = random.normal(size=(length, 1)) + 0.5 * random.normal(size=(length, channels))
    if broken is not None:
        values[broken, 0] = random.normal(scale=1.25**0.5, size=length)[broken]
    return values


def retune(recipe, monkeypatch):
    """Change the default of each of a recipe's constants."""
    defaults = tuple(not v if isinstance(v, bool) else 2 * v for v in recipe.__init__.__defaults__)
    monkeypatch.setattr(recipe.__init__, "__defaults__", defaults)


def turbine(seed=0, length=6000):
    """Wind, the power that it gives, and a temperature that has nothing to do with either."""
    import pandas as pd
    from scipy.signal import lfilter

    random = np.random.default_rng(seed)
    gusts, weather = lfilter([0.6], [1, -0.98], random.normal(size=(2, length)))
    wind = np.abs(7.5 + gusts + random.normal(0, 0.4, length))
    power = 3600 * np.clip((wind + random.normal(0, 0.25, length) - 3) / 9, 0, 1) ** 2
    times = pd.date_range("2024-04-01", periods=length, freq="10min")
    return pd.DataFrame({"wind": wind, "power": power, "outside": 10 + weather}, times)


def windy_rows(frame, length=60, first=1000):
    """The first stretch of a turbine's rows with a good wind throughout."""
    start = first + int(np.argmax(frame["wind"].rolling(length).min().to_numpy()[first + length - 1 :] > 7))
    return slice(start, start + length)


def reduced_pairs(boundaries):
    """The textbook reduction over Z/2. Cells come in order, each as the set of its faces' positions."""
    owners, pairs = {}, []
    for position, boundary in enumerate(boundaries):
        while boundary and max(boundary) in owners:
            boundary = boundary ^ owners[max(boundary)]
        if boundary:
            owners[max(boundary)] = boundary
            pairs.append((max(boundary), position))
    return pairs
