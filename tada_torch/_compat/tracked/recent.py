"""Features measured against their own recent past, by running statistics."""

import numpy as np

from tada_torch._jit import kernel

# The past holds no greater feature than this, so that the square of a sentinel such as 1e308 stays finite.
MOST_HELD = 1e100


class RecentPast:
    """Keeps the mean and the variance of each feature in a few blocks of steps.

    Features are 0 or more, and high is odd. The medians over the blocks say what has been usual of late, so
    a short fault changes nothing, and a lasting change is usual once it fills half of the blocks.
    """

    def __init__(self, n_features: int, n_blocks: int, block_steps: int, normal: tuple[float, ...]) -> None:
        """`normal` has a normal centre, a normal spread, and the least spread for each unit of centre."""
        self.block_steps, self.normal = block_steps, normal
        # Means and variances, oldest first. The last block holds the sums of the steps since.
        self.blocks = np.zeros((n_blocks + 1, 2, n_features))
        self.usual = np.stack([np.zeros(n_features), np.ones(n_features)])
        self.count = np.zeros(1, dtype=np.int64)

    def discounted(self, features: np.ndarray) -> np.ndarray:
        """`[n, F]`: the lesser of each feature and of its distance from the recent past, in its spreads."""
        found = np.empty(features.shape)
        features = np.ascontiguousarray(features, dtype=np.float64)
        _discount(features, self.blocks, self.usual, self.count, self.block_steps, *self.normal, found)
        return found


@kernel()
def _discount(
    features: np.ndarray,
    blocks: np.ndarray,
    usual: np.ndarray,
    count: np.ndarray,
    block_steps: int,
    normal_centre: float,
    normal_spread: float,
    growth: float,
    found: np.ndarray,
) -> None:
    sums, work = blocks[-1], np.empty(len(blocks) - 1)
    for step in range(len(features)):
        for f in range(features.shape[1]):
            value = features[step, f]
            found[step, f] = min(value, abs(value - usual[0, f]) / usual[1, f])
            held = min(value, MOST_HELD)
            sums[0, f] += held
            sums[1, f] += held * held
        count[0] += 1
        if count[0] % block_steps:
            continue
        for f in range(features.shape[1]):
            mean = sums[0, f] / block_steps
            sums[0, f], sums[1, f] = mean, max(sums[1, f] / block_steps - mean * mean, 0.0)
            for block in range(len(work)):
                blocks[block, 0, f], blocks[block, 1, f] = blocks[block + 1, 0, f], blocks[block + 1, 1, f]
            sums[0, f] = sums[1, f] = 0.0
            centre = _median(blocks[:-1, 0, f], work)
            for block in range(len(work)):
                work[block] = blocks[block, 1, f] + (blocks[block, 0, f] - centre) ** 2
            usual[0, f] = max(centre - normal_centre, 0.0)
            usual[1, f] = max(np.sqrt(_median(work, work)) / normal_spread, growth * centre, 1.0)


@kernel()
def _median(values: np.ndarray, work: np.ndarray) -> float:
    """The lower median of a few values, by insertion into `work`, which may be `values` itself."""
    for index in range(len(values)):
        value, place = values[index], index
        while place and work[place - 1] > value:
            work[place] = work[place - 1]
            place -= 1
        work[place] = value
    return work[(len(values) - 1) // 2]
