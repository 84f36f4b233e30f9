"""What the channels were like in training, in their own units. Sentences and reports compare with it."""

from typing import NamedTuple

import numpy as np

from tada_torch.nn.checks.runs import moves
from tada_torch.nn.views.layout import Layout

_MOST_CORRELATED = 512


class Profile(NamedTuple):
    mean: np.ndarray  # [D], NaN for a channel without readings
    deviation: np.ndarray  # [D]
    step: np.ndarray  # [D] root mean square of the change from one row to the next
    presence: np.ndarray  # [D] share of the rows with a reading
    correlation: np.ndarray  # [D, D], or [0, 0] for very many channels
    n_rows: np.ndarray  # []
    activity: np.ndarray  # [D] share of the rows in which the channel changes
    stillness: np.ndarray  # [] share of the rows in which no channel changes

    @classmethod
    def of(cls, layout: Layout) -> "Profile":
        return cls.of_rows(layout.sample().numpy())._replace(n_rows=np.array(layout.n_rows))

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Profile":
        rows = np.asarray(rows, dtype=np.float64)
        present = ~np.isnan(rows)
        counts = present.sum(0)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            # From a reading of its own, so that a constant channel has no deviation at all.
            origin = rows[present.argmax(0), np.arange(rows.shape[1])]
            centred = np.where(present, rows - origin, 0)
            shift = centred.sum(0) / counts
            centred = np.where(present, centred - shift, 0)
            norms = np.sqrt(np.einsum("ij,ij->j", centred, centred))
            steps = np.diff(rows, axis=0)
            step = np.sqrt(np.nansum(steps * steps, axis=0) / (~np.isnan(steps)).sum(0))
            units = centred[:, : 0 if rows.shape[1] > _MOST_CORRELATED else None]
            correlation = units.T @ units / np.outer(*[norms[: units.shape[1]]] * 2)
            deviation = norms / np.sqrt(counts)
        stillness = np.array(1 - moves(rows).sum() / max(1, (~np.isnan(steps)).any(1).sum()))
        activity = (np.abs(steps) > 0).sum(0) / max(1, len(steps))
        presence = counts / len(rows)
        return cls(
            origin + shift,
            deviation,
            step,
            presence,
            correlation.astype(np.float32),
            np.array(len(rows)),
            activity,
            stillness,
        )
