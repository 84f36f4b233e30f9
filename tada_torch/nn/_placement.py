"""When a lazy module learns from the batch that it is called on, and which state that call then uses."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from tada_torch._modes import is_in_backward, is_transformed
from tada_torch.nn._distributed import gather_in_step
from tada_torch.nn._fitted import FittedModule, sparing_buffers

# Progress is 0 at first, lies between 0 and 1 while the module learns, and is otherwise one of these.
PROVISIONAL = -1.0  # It was called before any training, and took a state that training will replace.
FINISHED = 1e9  # So large that a weight average with any finished state in it is finished too.

# Calls before a backward pass that activation checkpointing can repeat exactly.
_REMEMBERED_CALLS = 16

Batch = Sequence[Tensor]


class LazyModule(FittedModule):
    """A fitted module that, with `lazy`, also learns from its calls. Its `placement` decides when."""

    _progress_after_fit = FINISHED

    def __init__(self, lazy: bool) -> None:
        super().__init__()
        self.lazy = bool(lazy)
        self.placement = Placement() if lazy else None
        if lazy:
            self._unfitted_message = (
                f"This lazy {type(self).__name__} has seen no input yet. Train it, or call it once on real "
                "input, before you script, export or transform it."
            )

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._set_progress(0.0)

    def _formula_state(self) -> tuple[Tensor, Tensor]:
        """The tensors that the output depends on."""
        raise NotImplementedError

    def _learn(self, batches: list[Batch], progress: float) -> float:
        """Take a step from every rank's training batch, and return the new progress."""
        raise NotImplementedError

    def _improvise(self, batch: Batch) -> None:
        """Take some state that suits this batch."""
        raise NotImplementedError

    def _check_fitted(self) -> None:
        flag = self.fitted if self.placement is None else self.placement.progress
        self._check_flag(flag, self._unfitted_message)

    def _set_progress(self, progress: float) -> None:
        if self.placement is not None:
            self.placement.set_progress(progress)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The state of a lazy module suits one that is not, and the other way round.
        if not self.lazy:
            state_dict.pop(prefix + "placement.progress", None)
        elif prefix + "fitted" in state_dict:
            after_fit = (state_dict[prefix + "fitted"] != 0).float() * self._progress_after_fit
            state_dict.setdefault(prefix + "placement.progress", after_fit)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class _Call(NamedTuple):
    fingerprint: int
    state: list[Tensor]
    has_learned: bool


class Placement(nn.Module):
    """The part of a lazy module that decides when it learns.

    Its whole state is one buffer, so that checkpoints, DDP and weight averaging treat it as they do the rest.
    """

    progress: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("progress", torch.tensor(0.0, dtype=torch.float32))
        self._calls: deque[_Call] = deque(maxlen=_REMEMBERED_CALLS)
        # A compiled graph cannot branch on a tensor, so it reads these copies of the buffer.
        self._has_state = self._is_finished = False

    def state_for(self, owner: LazyModule, batch: Batch, training: bool) -> tuple[Tensor, Tensor]:
        """The state to compute this call's output with. In `training` the owner learns from the batch."""
        if torch.compiler.is_compiling():
            is_idle = self._is_finished if training else self._has_state
        else:
            is_idle = is_transformed()
        return owner._formula_state() if is_idle else self._step(owner, batch, training)

    def set_progress(self, progress: float) -> None:
        self.progress.fill_(FINISHED if progress >= 1 else progress)
        self._read_progress()

    def reset_parameters(self) -> None:
        self.set_progress(0.0)

    def train(self, mode: bool = True) -> Self:
        self._read_progress()
        return super().train(mode)

    @torch._disable_dynamo
    def _step(self, owner: LazyModule, batch: Batch, training: bool) -> tuple[Tensor, Tensor]:
        if is_in_backward():
            return self._repeated(owner, batch)
        self._read_progress()  # Weight averaging and DDP write to buffers unannounced.
        learns = training and not self._is_finished
        # A batch is judged by what came before it, if anything did.
        state = _copies(owner._formula_state()) if learns and owner.fitted else None
        if learns or not self._has_state:
            self._teach(owner, [tensor.detach().cpu() for tensor in batch], learns)
        if not (learns or any(call.has_learned for call in self._calls)):
            return owner._formula_state()
        state = state or _copies(owner._formula_state())
        self._calls.append(_Call(_fingerprint(batch), [tensor.detach() for tensor in state], learns))
        return state

    @torch.no_grad()
    def _teach(self, owner: LazyModule, batch: Batch, learns: bool) -> None:
        with torch.device("cpu"):
            if learns:
                self.set_progress(owner._learn(gather_in_step(batch), float(self.progress)))
            if not self._has_state:
                owner._improvise(batch)
                owner.fitted.zero_()
                self.set_progress(PROVISIONAL)

    def _repeated(self, owner: LazyModule, batch: Batch) -> tuple[Tensor, Tensor]:
        """Activation checkpointing repeats a call in the backward pass, when the state may have moved on."""
        state = _copies(owner._formula_state())
        if any(call.has_learned for call in self._calls):
            fingerprint = _fingerprint(batch)
            then = next((call.state for call in reversed(self._calls) if call.fingerprint == fingerprint), [])
            for tensor, values in zip(state, then, strict=False):
                tensor.data = values  # Its gradient still goes to the parameter.
        return state

    def _read_progress(self) -> None:
        progress = 0.0 if self.progress.is_meta else float(self.progress)
        self._has_state, self._is_finished = progress != 0, progress >= 1

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._read_progress()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_buffers(self, fn), recurse)


def _copies(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """A later call moves the state in place, and the backward pass of this one must not see that."""
    return state[0].clone(), state[1].clone()


def _fingerprint(batch: Batch) -> int:
    return hash(tuple(tensor.detach().cpu().double().numpy().tobytes() for tensor in batch))
