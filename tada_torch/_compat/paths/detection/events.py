import numpy as np
import pandas as pd

from tada_torch.detection.telling.event_table import event_table
from tada_torch.recipes.rows import merged_runs


def find_events(
    parts: dict[str, np.ndarray], threshold: float, times: pd.Index | None, merge_gap: int
) -> pd.DataFrame:
    """Join rows above `threshold` that are at most `merge_gap` rows apart. `parts` sum to the row scores."""
    return event_table(parts, merged_runs(np.sum(list(parts.values()), axis=0) > threshold, merge_gap), times)
