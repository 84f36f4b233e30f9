"""Features measured against their own recent past, by running statistics."""

import torch
from torch import Tensor, nn

from tada_torch._modes import is_transformed


class RecentPast(nn.Module):
    """Features `[k, G, D]` to the lesser of each and of its distance from the recent past, in its spreads.

    Features are 0 or more, and high is odd. The past is the mean and the variance of each in a few blocks of
    steps. Medians over the blocks say what has been usual of late, so a short fault changes nothing, and a
    lasting change is usual once it fills half of the blocks.
    """

    def __init__(
        self, n_blocks: int, block_steps: list[int], normal: list[tuple[float, float, float]]
    ) -> None:
        """For each of the `G`: a normal centre, a normal spread, and the least spread for each of centre."""
        super().__init__()
        self.n_blocks, self.shortest = n_blocks, min(block_steps)
        self.block_steps = torch.tensor(block_steps).unsqueeze(1)
        self.normal = torch.tensor(normal, dtype=torch.float64).t().unsqueeze(2)
        # The past holds no greater feature, so that the square of a sentinel such as 1e308 stays finite.
        self.most_held = torch.tensor(1e100, dtype=torch.float64)

    def start(self, n_channels: int) -> dict[str, Tensor]:
        """Blocks are oldest first. `sums` are those of the `phase` steps since the last block."""
        blocks = torch.zeros(self.n_blocks, 2, len(self.block_steps), n_channels, dtype=torch.float64)
        state = {"blocks": blocks, "sums": blocks[:1].clone(), "usual": self._usual(blocks)}
        return {f"past.{name}": value for name, value in (state | {"phase": 0 * self.block_steps}).items()}

    def forward(self, features: Tensor, state: dict[str, Tensor]) -> Tensor:
        """It puts its next state into `state`."""
        count, held = features.shape[0], features.minimum(self.most_held)
        terms, usual, phase = (
            torch.stack([held, held * held], 1),
            state["past.usual"],
            state["past.phase"].long(),
        )
        state["past.phase"] = phase + count
        if is_transformed() or bool((phase + count >= self.block_steps).any()):
            usual = self._close_blocks(terms, phase, state)
        else:
            state["past.sums"] = state["past.sums"] + terms.sum(0)
        centre, spread = usual.unbind(1)
        return torch.minimum(features, (features - centre).abs() / spread)

    def _close_blocks(self, terms: Tensor, phase: Tensor, state: dict[str, Tensor]) -> Tensor:
        """The usual `[k, 2, G, D]` before each step. Groups differ in how many blocks they close."""
        count = terms.shape[0]
        most = (count + self.shortest - 1) // self.shortest
        closed = (phase + torch.arange(count + 1).view(-1, 1, 1, 1)) // self.block_steps
        closed, at_last = closed.expand(-1, 2, -1, terms.shape[3]).split([count, 1])
        sums = torch.cat([state["past.sums"], torch.zeros_like(terms[:most])]).scatter_add(0, closed, terms)
        mean, square = (sums[:most] / self.block_steps).unbind(1)
        blocks = torch.cat(
            [state["past.blocks"], torch.stack([mean, (square - mean * mean).clamp(min=0.0)], 1)]
        )
        usual = torch.cat([state["past.usual"], self._usual(blocks[1:])])

        state["past.blocks"] = blocks.gather(0, at_last + torch.arange(self.n_blocks).view(-1, 1, 1, 1))
        state["past.sums"], state["past.usual"] = sums.gather(0, at_last), usual.gather(0, at_last)
        state["past.phase"] = state["past.phase"] % self.block_steps
        return usual.gather(0, closed)

    def _usual(self, blocks: Tensor) -> Tensor:
        """The centre and the spread after each run of `n_blocks` blocks."""
        means, variances = blocks.unfold(0, self.n_blocks, 1).unbind(1)
        normal_centre, normal_spread, growth = self.normal.unbind(0)
        centre = _lower_median(means)
        spread = _lower_median(variances + (means - centre.unsqueeze(3)).square()).sqrt()
        spread = torch.maximum(spread / normal_spread, growth * centre).clamp(min=1.0)
        return torch.stack([(centre - normal_centre).clamp(min=0.0), spread], 1)


def _lower_median(values: Tensor) -> Tensor:
    if torch.jit.is_scripting() or not torch.compiler.is_compiling():
        return values.median(-1)[0]
    return values.sort(-1)[0][..., (values.shape[-1] - 1) // 2]  # ONNX has no median.
