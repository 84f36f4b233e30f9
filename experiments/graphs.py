"""Accuracy in % on sets of labelled graphs. Nodes' labels are not used. Each fold has its own fit."""

from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import StratifiedKFold
from torch import Tensor, nn

from experiments._common import Experiment
from experiments.graph_sets import GraphSet
from tada_torch import AtolLayer, graph_diagrams
from tada_torch.topology import heat_kernel_signature

# The control counts each degree up to this one.
_MOST_DEGREE = 10
_HIDDEN, _N_VALUES, _BATCH, _LEARNING_RATE = 32, 2, 128, 0.01


class Network(nn.Module):
    """Two rounds of message passing give the nodes' values. The head sees only their diagrams."""

    def __init__(self, n_inputs: int, n_centers: int, n_classes: int) -> None:
        super().__init__()
        self.rounds = nn.ModuleList([nn.Linear(2 * n_inputs, _HIDDEN), nn.Linear(2 * _HIDDEN, _N_VALUES)])
        # A bar that is about to vanish then counts for nothing, so the loss has no jumps.
        self.atol = AtolLayer(
            n_centers, 4 * _N_VALUES, kernel="laplacian", weighting="persistence", trainable=True, lazy=True
        )
        width = self.atol.out_features
        self.head = nn.Sequential(
            nn.BatchNorm1d(width), nn.Linear(width, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, n_classes)
        )

    def forward(self, values: Tensor, graphs: GraphSet) -> Tensor:
        (sources, targets), degrees = graphs.edge_index, graphs.degrees().clamp(min=1).unsqueeze(1)
        for layer in self.rounds:
            around = torch.zeros_like(values).index_add(0, targets, values.index_select(0, sources)) / degrees
            values = layer(torch.cat([values, around], 1)).tanh()
        return self.head(self.atol(graph_diagrams(values, graphs.edge_index, graphs.batch)))


class Methods:
    """Each gives the predicted labels of the `test` graphs, whose numbers are in order."""

    def __init__(self, graphs: GraphSet, config: dict[str, Any]) -> None:
        self.graphs, self.n_centers = graphs, config["n_centers"]
        self.heat = heat_kernel_signature(graphs.edge_index, graphs.batch, config["times"])
        self.diagrams = graph_diagrams(self.heat, graphs.edge_index, graphs.batch)
        by_graph = graphs.degrees()[graphs.batch.argsort()].split(graphs.batch.bincount().tolist())
        self.sizes = np.array([_sizes_and_degrees(degrees.numpy()) for degrees in by_graph])

    def atol(self, train: Tensor, test: Tensor, seed: int) -> Any:
        layer = AtolLayer(
            self.n_centers, self.diagrams.weights.shape[1], kernel="laplacian", random_state=seed
        )
        return self._forest(layer.fit(self.diagrams.select(train))(self.diagrams).numpy(), train, test, seed)

    def control(self, train: Tensor, test: Tensor, seed: int) -> Any:
        return self._forest(self.sizes, train, test, seed)

    def network(self, train: Tensor, test: Tensor, seed: int, epochs: int, learns_values: bool) -> Any:
        torch.manual_seed(seed)
        inputs = torch.cat([self.heat, self.graphs.degrees().unsqueeze(1).log1p()], 1)
        seen = inputs[self.graphs.some(train)[1]]
        inputs = (inputs - seen.mean(0)) / seen.std(0)
        model = Network(inputs.shape[1], self.n_centers, int(self.graphs.labels.max()) + 1)
        model.rounds.requires_grad_(learns_values)
        optimiser = torch.optim.Adam(model.parameters(), _LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
        for _ in range(epochs):
            for chosen in train[torch.randperm(len(train))].tensor_split(len(train) // _BATCH + 1):
                part, nodes = self.graphs.some(chosen)
                optimiser.zero_grad()
                nn.functional.cross_entropy(model(inputs[nodes], part), part.labels).backward()
                optimiser.step()
            schedule.step()
        part, nodes = self.graphs.some(test)
        return model.eval()(inputs[nodes], part).argmax(1).numpy()

    def _forest(self, features: np.ndarray, train: Tensor, test: Tensor, seed: int) -> Any:
        forest = RandomForestClassifier(random_state=seed).fit(features[train], self.graphs.labels[train])
        return forest.predict(features[test])


def _sizes_and_degrees(degrees: np.ndarray) -> list[float]:
    counts = np.bincount(degrees.clip(max=_MOST_DEGREE), minlength=_MOST_DEGREE + 1)
    return [len(degrees), degrees.sum() / 2, degrees.mean(), degrees.std(), degrees.max(), *counts]


def _accuracy(methods: Methods, n_folds: int, seed: int, kind: str, **options: Any) -> float:
    labels = methods.graphs.labels.numpy()
    scores = []
    for train, test in StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(labels, labels):
        found = getattr(methods, kind)(torch.from_numpy(train), torch.from_numpy(test), seed, **options)
        scores.append(np.mean(found == labels[test]))
    return 100 * float(np.mean(scores))


def main(argv: list[str] | None = None) -> list[dict[str, str]]:
    experiment = Experiment(__doc__, argv)
    config = experiment.config
    paths = {name: experiment.data / "graphs" / f"{name}.npz" for name in config["quoted"] if experiment.data}
    paths = {name: path for name, path in paths.items() if path.exists()}
    if not paths:
        raise SystemExit(
            "Give the folder that holds graphs/MUTAG.npz and the others: make graphs DATA=folder"
        )
    torch.set_num_threads(1)
    chosen, shared = (
        experiment.chosen(config["methods"]),
        [config[key] for key in ("folds", "times", "n_centers")],
    )
    rows = {method: {"method": method} for method in chosen}
    for name, path in paths.items():
        methods = Methods(GraphSet.read(path), config)
        for method, settings in chosen.items():
            options = {key: value for key, value in settings.items() if key != "repeats"}
            scores = [
                experiment.once(
                    name,
                    [shared, options, seed],
                    partial(_accuracy, methods, config["folds"], seed, **options),
                )
                for seed in range(settings["repeats"])
            ]
            rows[method][name] = f"{np.mean(scores):.1f}" + f" ± {np.std(scores):.1f}" * (len(scores) > 1)
    table = [
        *rows.values(),
        {"method": "PersLay, quoted"} | {name: str(config["quoted"][name]) for name in paths},
    ]
    experiment.report(
        "accuracy", table, "The mean over the repeats of the folds, and its deviation between them."
    )
    return table


if __name__ == "__main__":
    main()
