"""Classify graphs by their shape: heat kernel, extended persistence, `AtolLayer`, and a linear layer.

The graphs are generated. Each is a ring with one chord, which joins near nodes in class 0 and far ones in
class 1. The classes have the same sizes and degrees, so only the loops tell them apart. With PyTorch
Geometric, use its DataLoader, and pass `data.edge_index` and `data.batch` as they are.
"""

import torch
from torch import nn
from torch.utils.data import DataLoader

from tada_torch import AtolLayer, graph_diagrams
from tada_torch.topology import heat_kernel_signature


def ring_with_chord(label):
    """Values for its nodes `[n, 2]`, its edges `[2, n + 1]`, and the label."""
    size = int(torch.randint(16, 30, []))
    reach = size // 2 - int(torch.randint(3, [])) if label else int(torch.randint(2, 5, []))
    nodes = torch.arange(size)
    edges = torch.cat([torch.stack([nodes, nodes.roll(1)]), torch.tensor([[0], [reach]])], 1)
    return heat_kernel_signature(edges, torch.zeros_like(nodes), times=[1, 10]), edges, label


def collate(graphs):
    """One large graph, and the number of each node's own."""
    values, edges, labels = zip(*graphs, strict=True)
    sizes = torch.tensor([len(nodes) for nodes in values])
    shifted = [ends + start for ends, start in zip(edges, sizes.cumsum(0) - sizes, strict=True)]
    return torch.cat(values), torch.cat(shifted, 1), torch.repeat_interleave(sizes), torch.tensor(labels)


class Classifier(nn.Module):
    def __init__(self, n_values=2):
        super().__init__()
        self.atol = AtolLayer(n_centers=4, n_dims=4 * n_values, kernel="laplacian", lazy=True)
        self.head = nn.Sequential(
            nn.BatchNorm1d(self.atol.out_features), nn.Linear(self.atol.out_features, 2)
        )

    def forward(self, values, edge_index, batch):
        # Gradients reach the values, so a graph network may stand here and learn them.
        return self.head(self.atol(graph_diagrams(values, edge_index, batch)))


if __name__ == "__main__":
    torch.manual_seed(0)
    graphs = [ring_with_chord(number % 2) for number in range(500)]
    model = Classifier()
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(10):
        for *inputs, labels in DataLoader(graphs[:400], 50, shuffle=True, collate_fn=collate):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(*inputs), labels).backward()
            optimiser.step()

    *inputs, labels = collate(graphs[400:])
    print(f"accuracy on new graphs: {(model.eval()(*inputs).argmax(1) == labels).float().mean():.2f}")
