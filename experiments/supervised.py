"""Small networks with and without `TopologicalFeatures`, on Daphnet's freezing of gait."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from experiments._common import Experiment
from tada_torch import TopologicalFeatures, correlation_graphs
from tada_torch.topology import sliding_windows

Recording = tuple[Tensor, Tensor]


class Convolution(nn.Module):
    """Two strided convolutions, averaged over time. With `shared`, each channel alone, and then pooled."""

    def __init__(self, channels: int, shared: bool = False) -> None:
        super().__init__()
        self.shared = shared
        self.layers = nn.Sequential(
            nn.Conv1d(1 if shared else channels, 16, 8, 4), nn.ReLU(), nn.Conv1d(16, 16, 8, 4), nn.ReLU()
        )

    def forward(self, windows: Tensor) -> Tensor:
        if not self.shared:
            return self.layers(windows.mT).mean(2)
        each = self.layers(windows.mT.flatten(0, 1)[:, None]).mean(2).unflatten(0, (len(windows), -1))
        return torch.cat([each.mean(1), each.amax(1)], dim=1)


class Correlations(nn.Module):
    """The correlation of each pair of channels, in the pairs' order or sorted by value."""

    def __init__(self, channels: int, sort: bool = False) -> None:
        super().__init__()
        self.pairs, self.sort = torch.triu_indices(channels, channels, 1), sort

    def forward(self, windows: Tensor) -> Tensor:
        values = (1 - correlation_graphs(windows)).nan_to_num(neginf=0)[:, self.pairs[0], self.pairs[1]]
        return values.sort(1).values if self.sort else values


class Topology(nn.Sequential):
    """The layer, after a learned mixing of the channels if `mixed`."""

    def __init__(self, channels: int, mixed: bool = False) -> None:
        mixing = nn.Linear(channels, channels, bias=False) if mixed else nn.Identity()
        super().__init__(mixing, TopologicalFeatures(trainable=True))


class Classifier(nn.Module):
    """The same small head on the joined outputs of some branches."""

    def __init__(self, branches: list[nn.Module], windows: Tensor) -> None:
        super().__init__()
        self.branches = nn.ModuleList(branches)
        for branch in branches:
            if isinstance(branch, Topology):
                branch[1].fit(branch[0](windows))
        width = self.features(windows[:2]).shape[1]
        self.head = nn.Sequential(nn.BatchNorm1d(width), nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 1))

    def features(self, windows: Tensor) -> Tensor:
        return torch.cat([branch(windows) for branch in self.branches], dim=1)

    def forward(self, windows: Tensor) -> Tensor:
        return self.head(self.features(windows)).squeeze(1)


_BRANCHES: dict[str, Callable[[int], nn.Module]] = {
    "layer": Topology,
    "mixing, then layer": partial(Topology, mixed=True),
    "correlations": Correlations,
    "sorted correlations": partial(Correlations, sort=True),
    "convolution": Convolution,
    "convolution of each channel": partial(Convolution, shared=True),
}


def read_recording(path: Path, window: int, stride: int) -> Recording:
    """Centred windows in units of g, and whether most of each is a freeze."""
    with np.load(path) as stored:
        values = np.concatenate([stored["train"], stored["test"]])
        labels = np.concatenate([np.zeros(len(stored["train"])), stored["labels"]])
    windows = sliding_windows(values / 1000, window, stride).float()
    frozen = sliding_windows(labels[:, None], window, stride).mean((1, 2)) > 0.5
    return windows - windows.mean(1, keepdim=True), frozen.float()


def shuffle_channels(windows: Tensor) -> Tensor:
    """Each window with its channels in an order of its own."""
    order = torch.rand(len(windows), 1, windows.shape[2]).argsort(2)
    return windows.gather(2, order.expand_as(windows))


def new_person(recordings: list[Recording]) -> Iterator[tuple[Recording, Recording]]:
    """ROC AUC on each person after training on the others: the mean, and the range over people and seeds."""
    for index, held_out in enumerate(recordings):
        yield _joined(recordings[:index] + recordings[index + 1 :]), held_out


def same_people(recordings: list[Recording]) -> Iterator[tuple[Recording, Recording]]:
    """ROC AUC on the last 30 % of the recordings after training on the first 68 %: the mean and the range."""

    def part(start: float, stop: float) -> Recording:
        spans = [slice(int(start * len(labels)), int(stop * len(labels))) for _, labels in recordings]
        return _joined([(x[span], y[span]) for (x, y), span in zip(recordings, spans, strict=True)])

    yield part(0, 0.68), part(0.7, 1)


def _joined(recordings: list[Recording]) -> Recording:
    windows, labels = zip(*recordings, strict=True)
    return torch.cat(windows), torch.cat(labels)


def held_out_auc(
    name: str, shuffled: bool, train: Recording, test: Recording, steps: int, seed: int
) -> float:
    """Train for a fixed number of steps."""
    torch.manual_seed(seed)
    arrange = shuffle_channels if shuffled else torch.clone
    windows, labels = train
    model = Classifier([_BRANCHES[part](windows.shape[2]) for part in name.split(" + ")], arrange(windows))
    optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
    for batch in torch.randint(len(windows), (steps, 64)):
        optimiser.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(
            model(arrange(windows[batch])), labels[batch]
        ).backward()
        optimiser.step()
    windows, labels = test
    with torch.no_grad():
        return float(roc_auc_score(labels, model.eval()(arrange(windows))))


def main(argv: list[str] | None = None) -> dict[str, list[dict[str, Any]]]:
    experiment = Experiment(__doc__, argv)
    config = experiment.config
    paths = sorted(experiment.data.glob("runs/daphnet/*.npz")) if experiment.data else []
    if len(paths) < 2:
        raise SystemExit("This needs two or more files in runs/daphnet/. Pass their folder with --data.")
    recordings = [read_recording(path, config["window"], config["stride"]) for path in paths]

    def table(protocol: Callable[[list[Recording]], Iterator[tuple[Recording, Recording]]]) -> Any:
        def scores(name: str, shuffled: bool) -> list[list[float]]:
            splits, seeds = list(protocol(recordings)), range(config["seeds"])
            return [
                [held_out_auc(name, shuffled, *s, config["steps"], seed) for s in splits] for seed in seeds
            ]

        def rows() -> Iterator[dict[str, Any]]:
            for name in config[protocol.__name__]:
                row = {"input of the head": name}
                for title, shuffled in (("order known", False), ("order unknown", True)):
                    settings = [config, paths, protocol.__name__, shuffled]
                    found = np.array(experiment.once(name, settings, partial(scores, name, shuffled)))
                    row[title] = f"{found.mean():.2f} ({found.min():.2f} to {found.max():.2f})"
                yield row

        rows.__doc__ = protocol.__doc__
        return rows

    return experiment.run_parts(
        {protocol.__name__: table(protocol) for protocol in (same_people, new_person)}
    )


if __name__ == "__main__":
    main()
