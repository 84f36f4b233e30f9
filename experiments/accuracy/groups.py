"""A few channels in correlated groups, whose dependence changes for a while."""

import numpy as np
from scipy.signal import lfilter

CHANGES = ("groups merge", "a channel leaves", "all loosen", "all tighten")
CHANNELS = (5, 8, 12, 20)
_TRAIN_ROWS, _TEST_ROWS, _CHANGED = 3000, 4000, slice(1500, 1800)


def generate(seed: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """A name, a normal series, a second series with the change, and its labels.

    Each channel follows one of two to four AR(1) sources, with a little of the others and noise of its own.
    Sixteen consecutive seeds go through every change at every size.
    """
    random = np.random.default_rng(seed)
    change, channels = CHANGES[seed % 4], CHANNELS[seed // 4 % 4]
    groups, noise, memory = random.integers(2, 5), random.uniform(0.4, 1), random.choice([0, 0.5, 0.8])
    # Beyond the groups' sources there is a spare one for each channel, which only a change uses.
    normal = np.zeros((channels, groups + channels))
    normal[:, :groups] = 0.15 * random.normal(size=(channels, groups))
    normal[np.arange(channels), np.arange(channels) % groups] += random.uniform(0.6, 1.2, channels)

    def wander(rows: int, count: int) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=(rows, count)), axis=0)

    train = wander(_TRAIN_ROWS, groups + channels) @ normal.T + noise * wander(_TRAIN_ROWS, channels)
    sources, labels = wander(_TEST_ROWS, groups + channels), np.zeros(_TEST_ROWS, dtype=int)
    test = sources @ normal.T
    test[_CHANGED], labels[_CHANGED] = sources[_CHANGED] @ _changed(normal, change).T, 1
    return f"{change}/{channels}", train, test + noise * wander(_TEST_ROWS, channels), labels


def _changed(normal: np.ndarray, change: str) -> np.ndarray:
    loadings, spare = normal.copy(), normal.shape[1] - len(normal)
    if change == "groups merge":
        loadings[:, 0], loadings[:, 1] = normal[:, 0] + normal[:, 1], 0
    elif change == "a channel leaves":
        loadings[0], loadings[0, spare] = 0, 1
    elif change == "all loosen":
        loadings *= 0.7
        loadings[:, spare:] = 0.6 * np.eye(len(normal))
    else:
        loadings[:, spare] = 0.7
    return loadings
