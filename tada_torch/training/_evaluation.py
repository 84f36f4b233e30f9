"""Scores from all ranks as one sequence, and the measures of it."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_auroc, binary_average_precision

from tada_torch.nn.ranks import Ranks


class Scored(NamedTuple):
    numbers: Tensor
    scores: Tensor
    labels: Tensor | None


def merge(own: list[Scored], ranks: Ranks) -> Scored:
    """Every rank's windows in order, without the repeats that even out the ranks' shares."""
    numbers, scores, labels = zip(*(part for parts in ranks.gather(own) for part in parts), strict=True)
    unique, first = map(torch.from_numpy, np.unique(torch.cat(numbers).numpy(), return_index=True))
    return Scored(unique, torch.cat(scores)[first], None if labels[0] is None else torch.cat(labels)[first])


def measure(scored: Scored, warn: bool) -> dict[str, Tensor]:
    _, scores, labels = scored
    metrics = {"score": scores.mean()}
    if labels is not None and 0 < labels.sum() < len(labels):
        # torchmetrics would squash raw scores through a sigmoid, and large ones would all tie at 1.
        order = scores.unique(return_inverse=True)[1].double() / len(scores)
        metrics["auroc"] = binary_auroc(order, labels)
        metrics["average_precision"] = binary_average_precision(order, labels)
    elif labels is not None and warn:
        warnings.warn("The windows of this split are all of one class, so they have no AUROC.", stacklevel=2)
    return metrics
