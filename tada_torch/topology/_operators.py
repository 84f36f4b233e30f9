"""Searches that run outside torch, as operators that its compilers and `torch.func` can pass through.

A search takes detached tensors and gives indices. The values at those are then gathered in torch, which is
what gives every diagram its gradients.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from tada_torch.topology.portable import stays_in_python


def define(
    name: str,
    arguments: str,
    search: Callable[..., Tensor],
    blank: Callable[..., Tensor],
    by_item: bool = False,
) -> None:
    """Register `tada_torch::name`. `blank` gives an empty result, from which a compiler learns its shape.

    A search goes `by_item` if its only tensor is a batch, and each item's result is that of the item alone.
    """
    # Not `torch.library.custom_op`, whose first call imports the whole compiler.
    operator = f"tada_torch::{name}"
    torch.library.define(operator, f"({arguments}) -> Tensor")
    torch.library.impl(operator, "default", partial(_outside_the_compiler, search))
    torch.library.register_fake(operator, blank)
    torch.library.register_vmap(operator, partial(_as_one_batch if by_item else _one_by_one, name))


def unknown_size() -> Any:
    """For `blank`: a size that depends on the data."""
    return torch.library.get_ctx().new_dynamic_size(min=1)


def refuse_tracing(remedy: str) -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(f"torch.jit.trace would record the bars of this one input as constants. {remedy}")


def refuse_scripting(function: Any) -> None:
    """Have `torch.jit.script` say why it cannot compile a caller of this function."""

    def refuse() -> NoReturn:
        raise RuntimeError(stays_in_python(function.__name__))

    function.__prepare_scriptable__ = refuse


def _outside_the_compiler(search: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Where `torch.compile` breaks its graph at the operator, it would go on to trace the search itself."""
    is_loaded = "torch._dynamo" in sys.modules  # If not, nothing is compiling, and loading it takes seconds.
    return (torch.compiler.disable(search) if is_loaded else search)(*arguments)


def _as_one_batch(
    name: str, info: Any, dims: tuple[int, ...], items: Tensor, *options: Any
) -> tuple[Tensor, int]:
    """For `torch.vmap`, whose batch joins the items' own."""
    items = items.movedim(dims[0], 0)
    return getattr(torch.ops.tada_torch, name)(items.flatten(0, 1), *options).unflatten(0, items.shape[:2]), 0


def _one_by_one(name: str, info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
    """Likewise. Results may differ in their number of bars, and -1 pads them."""
    results = []
    for index in range(info.batch_size):
        given = (a if dim is None else a.select(dim, index) for a, dim in zip(arguments, dims, strict=True))
        results.append(getattr(torch.ops.tada_torch, name)(*given))
    widest = max(result.shape[-2] for result in results)
    pad = torch.nn.functional.pad
    return torch.stack([pad(each, (0, 0, 0, widest - each.shape[-2]), value=-1) for each in results]), 0
