"""The steps of a model without checks, such as the paper's."""

from torch import Tensor, nn

from tada_torch.detection.monitor._judges import Judges
from tada_torch.detection.monitor._rows import Tail
from tada_torch.detection.steps import Gauge, bare_step
from tada_torch.detection.tracker import Event, Tracker
from tada_torch.fitting.model import FittedModel


class BareWatch(nn.Module):
    gauge: Gauge

    def __init__(self, model: FittedModel, gauge: Gauge) -> None:
        super().__init__()
        self.judges, self.gauge = Judges(model.scorer, model.baselines), gauge
        self.tail = Tail(model.scorer.window, model.scorer.n_channels)

    def restart(self) -> None:
        self.tail.restart()

    def forget(self) -> None:
        """Nothing is adapted."""

    def forward(self, new_rows: Tensor, row: int, tracker: Tracker) -> tuple[float, list[Event], list[Event]]:
        """Give the tracker the step that ends with `row`. Returns its score, and what opened and closed."""
        scores, blames = self.judges(self.tail(new_rows))
        parts = self.judges.contributions(scores)
        score = float(parts.sum())
        opened, closed = tracker.take(bare_step(row, score, self.tail.still, self.tail.is_dead(), self.gauge))
        if score > self.gauge.threshold:
            # A bare step names no channel, so the loudest view's blame is added up here.
            squares: list[float] = blames[int(parts.argmax())].square().tolist()
            for event in tracker.open.values():
                if not event.is_stall:
                    for channel, square in enumerate(squares):
                        event.blame[channel] = event.blame.get(channel, 0.0) + square
        return score, opened, closed
