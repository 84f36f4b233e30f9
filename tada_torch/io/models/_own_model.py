"""A user's own model as an ONNX file, checked against the live model."""

import copy
import os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from tada_torch.io.atomic import atomic_path
from tada_torch.topology import Diagrams


def export_onnx(
    model: nn.Module,
    example: Tensor | Sequence[Tensor],
    path: str | os.PathLike[str],
    *,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
) -> None:
    """Write a model that holds `TopologicalFeatures` or calls `rips_diagrams`, in evaluation mode.

    The file has standard operators only, and takes any batch size. Nothing is written unless ONNX Runtime
    gives the model's own results, on the example and on batches of one and of three.

    Args:
        model: Any module that `torch.export` can trace. It is left as it is.
        example: A batch of real input, or one for each argument. It fixes the dtype and all other sizes.
        path: The file to write.
        input_names: By default "input", or "input_0", "input_1" and so on.
        output_names: Likewise, "output".
    """
    try:
        from tada_torch.io.models._onnx import runner, to_onnx
    except ModuleNotFoundError as error:
        raise ImportError(f"export_onnx needs {error.name}. Install tada_torch's `onnx` extra.") from error
    if not isinstance(model, nn.Module) or isinstance(model, torch.jit.ScriptModule):
        raise TypeError(f"Expected an nn.Module that is not scripted, got {type(model).__name__}.")
    inputs = _batches(example)
    # The wrapper that torch.compile returns keeps the model under this name.
    live = copy.deepcopy(getattr(model, "_orig_mod", model)).cpu().eval().requires_grad_(False)
    if hasattr(live, "graph") and len(inputs) == 1:
        live = nn.Sequential(live)  # torch.export takes that name for itself on the outermost module.
    with atomic_path(path) as temporary, torch.device("cpu"), torch.no_grad():
        names = _names("input", input_names, len(inputs))
        outputs = _names("output", output_names, len(_results(live, inputs)))
        # Two items, since torch.export takes a size of one for a constant.
        pair = tuple(batch[[0, -1]] for batch in inputs)
        content = to_onnx(live, pair, names, outputs).SerializeToString()
        run = runner(content)
        for probe in (inputs, *(tuple(batch[rows] for batch in inputs) for rows in ([0], [0, -1, 0]))):
            found = run({name: batch.numpy() for name, batch in zip(names, probe, strict=True)})
            if not all(map(_agree, found, _results(live, probe))):
                raise RuntimeError(
                    "The exported file does not give the live model's results, so it was not kept. The model "
                    "must be deterministic in evaluation mode, and must not branch on the batch size."
                )
        temporary.write_bytes(content)


def _batches(example: Tensor | Sequence[Tensor]) -> tuple[Tensor, ...]:
    if any(
        isinstance(part, Diagrams)
        for part in [example, *(example if isinstance(example, tuple | list) else ())]
    ):
        raise ValueError(
            "An ONNX file takes tensors, not Diagrams. Export a module whose forward takes points and "
            "weights and builds the Diagrams from them, or one that starts from the windows."
        )
    inputs = tuple(example) if isinstance(example, tuple | list) else (example,)
    if not inputs or not all(isinstance(batch, Tensor) and batch.dim() and len(batch) for batch in inputs):
        raise ValueError("The example must be a tensor, or a tuple of tensors, with at least one item each.")
    if any(batch.dtype in (torch.float16, torch.bfloat16) for batch in inputs):
        raise ValueError("Half precision cannot be checked on a CPU. Export model.float(), on float32 input.")
    return tuple(batch.detach().cpu().contiguous() for batch in inputs)


def _names(kind: str, given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if given is None:
        return (kind,) if count == 1 else tuple(f"{kind}_{index}" for index in range(count))
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"{kind}_names needs {count} different names, got {list(names)}.")
    return names


def _results(model: nn.Module, inputs: tuple[Tensor, ...]) -> list[np.ndarray]:
    return [leaf.numpy() for leaf in tree_leaves(model(*inputs)) if isinstance(leaf, Tensor)]


def _agree(found: np.ndarray, wanted: np.ndarray) -> bool:
    scale = np.abs(wanted.astype(float)).max(where=np.isfinite(wanted), initial=1.0)
    return found.shape == wanted.shape and np.allclose(found, wanted, 1e-3, 1e-4 * scale, equal_nan=True)
