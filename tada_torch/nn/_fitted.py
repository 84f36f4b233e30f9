"""The base of modules whose state comes from `fit`."""

import secrets
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

# Its square is 1e24, which leaves room for readings ten million times further out than usual.
_FLOAT32_SCALE = 1e12


class FittedModule(nn.Module):
    """Keeps a `fitted` flag in its state, and lets that state take the shape and precision of the data."""

    fitted: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._unfitted_message = (
            f"{type(self).__name__} is not fitted. Call fit, or load a fitted state_dict."
        )
        # A number and not a bool, because weight averaging does arithmetic on every buffer.
        self.register_buffer("fitted", torch.tensor(0.0))

    def reset_parameters(self) -> None:
        """Become unfitted. After `to_empty`, this starts a module that was built on the meta device."""
        for tensor in [*self.parameters(recurse=False), *self.buffers(recurse=False)]:
            tensor.detach().zero_()

    def _check_fitted(self) -> None:
        self._check_flag(self.fitted, self._unfitted_message)

    def _check_flag(self, flag: Tensor, message: str) -> None:
        if not torch.jit.is_scripting():
            if torch.compiler.is_compiling():
                # A Python branch on a tensor would split the compiled graph.
                torch._assert_async(flag, message)
                return
            while torch._C._functorch.is_functorch_wrapped_tensor(flag):  # As in an ensemble under vmap.
                flag = torch._C._functorch.get_unwrapped(flag)
            flag = flag.min() if flag.dim() else flag
        if not bool(flag):
            raise RuntimeError(message)

    def _store(self, source_dtype: torch.dtype, **state: Tensor) -> None:
        """Set fitted state. It widens to float64 after float64 data, and optimisers keep their hold on it."""
        for name, value in state.items():
            held = getattr(self, name)
            dtype = held.dtype
            if held.is_floating_point() and source_dtype == torch.float64 and not held.is_mps:
                dtype = source_dtype
            is_writable = torch.is_inference_mode_enabled() or not held.is_inference()
            if held.shape == value.shape and held.dtype == dtype and is_writable:
                with torch.no_grad():
                    held.copy_(value)
                continue
            with torch.inference_mode(False):
                fresh = value.detach().to(held.device, dtype, copy=True)
                if not isinstance(held, nn.Parameter):
                    setattr(self, name, fresh)
                elif held.is_inference():
                    setattr(self, name, nn.Parameter(fresh, held.requires_grad))
                else:
                    held.data = fresh

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_buffers(self, fn), recurse)

    def _fits_state(self, held: Tensor, stored: Tensor) -> bool:
        """Whether a stored tensor may replace a held one. Subclasses allow for shapes that fit decides."""
        return held.shape == stored.shape

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, held in [*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)]:
            stored = state_dict.get(prefix + name)
            if isinstance(stored, Tensor) and self._fits_state(held, stored):
                self._store(stored.dtype, **{name: stored})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def sparing_buffers(module: nn.Module, fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """`fn`, except that it casts none of the module's own statistics to half precision."""
    spared = {id(buffer) for buffer in module.buffers(recurse=False) if buffer.numel()}

    def convert(tensor: Tensor) -> Tensor:
        moved = fn(tensor)
        narrowed = id(tensor) in spared and moved.is_floating_point() and moved.itemsize < 4
        return tensor.to(moved.device) if narrowed else moved

    return convert


def state_dtype() -> torch.dtype:
    """Torch's default, but not half precision."""
    return torch.promote_types(torch.get_default_dtype(), torch.float32)


def dtype_for_scales(scales: np.ndarray, dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or float64 if the unit of the data is so far from 1 that squares would not fit in float32."""
    return dtype if scales.min() > 1 / _FLOAT32_SCALE and scales.max() < _FLOAT32_SCALE else torch.float64


def tensors_in(data: Any) -> Iterator[Any]:
    """The one array, or each batch. Of a tuple or a list, as a DataLoader gives, the first item."""
    for item in [data] if hasattr(data, "shape") else data:
        yield item[0] if isinstance(item, tuple | list) and item else item


def as_arrays(*tensors: Tensor) -> list[np.ndarray]:
    """Fitted state for NumPy, whose calls cost far less than torch's on one small window."""
    return [tensor.detach().cpu().double().numpy() for tensor in tensors]


def resolve_seed(random_state: int | None) -> int:
    return secrets.randbits(63) if random_state is None else random_state
