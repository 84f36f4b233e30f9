"""Sets of graphs, as the tensors of PyTorch Geometric."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class GraphSet(NamedTuple):
    edge_index: Tensor  # [2, E], with each edge in both directions
    batch: Tensor  # [N]
    labels: Tensor  # [G]

    @classmethod
    def read(cls, path: Path) -> "GraphSet":
        with np.load(path) as arrays:
            edges, batch, labels = (torch.from_numpy(arrays[n]) for n in ("edges", "graph_of_node", "labels"))
        both = torch.cat([edges, edges.flip(1)])
        return cls(both[both[:, 0].argsort(stable=True)].T.contiguous(), batch, labels)

    def degrees(self) -> Tensor:
        return self.edge_index[0].bincount(minlength=len(self.batch))

    def some(self, graphs: Tensor) -> tuple["GraphSet", Tensor]:
        """These graphs, numbered anew in their old order, and a mask of their nodes."""
        is_chosen = torch.zeros(len(self.labels), dtype=torch.bool).index_fill(0, graphs, True)
        is_node = is_chosen[self.batch]
        edge_index = (is_node.cumsum(0) - 1)[self.edge_index[:, is_node[self.edge_index[0]]]]
        batch = (is_chosen.cumsum(0) - 1)[self.batch[is_node]]
        return GraphSet(edge_index, batch, self.labels[is_chosen]), is_node
