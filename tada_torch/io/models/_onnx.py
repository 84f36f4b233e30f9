"""The scorer as an ONNX graph from raw window to score, through `torch.export` and not TorchScript.

Persistence is one opaque operation while torch exports the rest. Its ONNX definition is inlined afterwards.
"""

import copy
import json
import logging
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
import torch
from onnxscript import opset18 as op
from torch import Tensor, nn

from tada_torch.io.models import _onnx_filling, _onnx_persistence
from tada_torch.io.models._onnx_branch import choose_first
from tada_torch.nn import Scorer
from tada_torch.topology.portable import MAX_VERTICES, stays_in_python

_OUTPUTS = ("scores", "alarms", "center_scores")
# torch 2.6 cannot trace most of our modules for a free batch size. The releases between were not tried.
_TESTED_TORCH = "2.13"
# Operators that have no ONNX form, and the functions that call them.
_PYTHON_ONLY = {
    "graph_cells": "graph_diagrams",
    "image_cells": "image_diagrams",
    "heat_derivatives": "heat_kernel_signature",
    "bar_partners": "diagram_distance(exact=True)",
}


def write_onnx(scorer: Scorer, path: Path, facts: dict[str, Any]) -> Callable[[Tensor], Any]:
    """Write the file, and return a function that runs it to get its outputs."""
    example = torch.zeros(2, scorer.window, scorer.n_channels, dtype=torch.float64, device="cpu")
    run = _written(to_onnx(_Outputs(scorer), example, "windows", _OUTPUTS), path, facts)
    return lambda windows: run({"windows": windows.numpy()})


def write_onnx_monitor(
    monitor: Any, path: Path, facts: dict[str, Any]
) -> Callable[[dict[str, Any]], list[Any]]:
    """Write a `FlatDevice`, and return a function that runs the file."""
    example = torch.zeros(len(facts["channels"]), dtype=torch.float64), torch.zeros_like(monitor.first)
    model = to_onnx(monitor, example, ("row", "state"), monitor.OUTPUTS, is_batched=False)
    choose_first(model.graph, "next_state")
    return _written(model, path, facts)


def _written(
    model: onnx.ModelProto, path: Path, facts: dict[str, Any]
) -> Callable[[dict[str, Any]], list[Any]]:
    onnx.helper.set_model_props(model, {name: json.dumps(value) for name, value in facts.items()})
    path.write_bytes(model.SerializeToString())
    return runner(path.read_bytes())


def runner(content: bytes) -> Callable[[dict[str, Any]], list[Any]]:
    """From a file's inputs by name to its outputs."""
    errors = onnxruntime.capi.onnxruntime_pybind11_state
    problem = f"ONNX Runtime {onnxruntime.__version__} cannot run the exported model"
    try:
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    except errors.NotImplemented as error:
        raise ValueError(
            f"{problem} ({error}). Many of its operators lack float64: keep your own layers in float32."
        ) from error
    except errors.Fail as error:
        raise ValueError(f"{problem} ({str(error).splitlines()[0]}). {_remedy()}") from error

    def run(feed: dict[str, Any]) -> list[Any]:
        try:
            return session.run(None, {given.name: feed[given.name] for given in session.get_inputs()})
        except errors.RuntimeException as error:
            raise ValueError(f"{problem} ({str(error).splitlines()[0]}). {_remedy()}") from error

    return run


def _remedy() -> str:
    if torch.__version__ < _TESTED_TORCH:
        return f"Upgrade torch to {_TESTED_TORCH}, whose ONNX exporter can do more, or export to TorchScript."
    return "Modules of your own must work with torch.export; otherwise export to TorchScript."


def to_onnx(
    module: nn.Module,
    example: Tensor | tuple[Tensor, ...],
    inputs: str | tuple[str, ...],
    outputs: tuple[str, ...],
    is_batched: bool = True,
) -> onnx.ModelProto:
    """Export a module that may call `rips_diagrams`, for any batch size."""
    examples = example if isinstance(example, tuple) else (example,)
    translations: Any = {
        torch.ops.tada_torch.critical_edges.default: _translate_edges,
        torch.ops.tada_torch.cloud_edges.default: _translate_cloud,
        torch.ops.tada_torch.conjugate_gradients.default: _translate_filling,
        torch.ops.aten.searchsorted.Tensor: _translate_searchsorted,
    }
    for name, function in _PYTHON_ONLY.items():
        translations[getattr(torch.ops.tada_torch, name).default] = _refusal(function)
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                module.eval(),
                examples,
                opset_version=18,
                input_names=[inputs] if isinstance(inputs, str) else inputs,
                output_names=outputs,
                dynamic_shapes=tuple({0: torch.export.Dim.DYNAMIC} for _ in examples) if is_batched else None,
                dynamo=True,
                custom_translation_table=translations,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, _BeyondLimits):
            raise ValueError(str(cause)) from None
        reason = (str(cause).strip() or type(cause).__name__).splitlines()[0]
        raise ValueError(f"Cannot export to ONNX ({reason}). {_remedy()}") from error
    finally:
        log.setLevel(level)
    assert program is not None
    model = program.model_proto
    functions = (*_onnx_persistence.FUNCTIONS, _onnx_filling.conjugate_gradients)
    model.functions.extend(function.to_function_proto() for function in functions)
    model = onnx.inliner.inline_local_functions(model)
    _tidy(model.graph, nested=False)
    _shield_products(model.graph)
    _name_the_batch(model.graph)
    return model


def _tidy(graph: onnx.GraphProto, nested: bool) -> None:
    # These notes are stack traces, with paths of the exporting machine.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer, *graph.value_info):
        part.ClearField("metadata_props")
    for node in graph.node:
        # ONNX Script casts each integer literal to its neighbour's type. In the persistence loop that is
        # int64 already, and ONNX Runtime would warn about every such cast.
        if nested and node.op_type == "CastLike":
            node.op_type = "Identity"
            del node.input[1:]
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _tidy(attribute.g, nested or node.op_type == "Loop")


def _name_the_batch(graph: onnx.GraphProto) -> None:
    symbol = graph.input[0].type.tensor_type.shape.dim[0].dim_param
    for value in (*graph.input, *graph.output, *graph.value_info):
        for dim in value.type.tensor_type.shape.dim:
            if symbol and dim.dim_param == symbol:
                dim.dim_param = "batch"


def _shield_products(graph: onnx.GraphProto) -> None:
    """Put a `Sum` of one term, which no optimiser removes, on each side of each float64 `MatMul`.

    ONNX Runtime before 1.32 fuses it with a neighbouring transpose or scale, and then has no kernel.
    """
    types = {value.name: value.type.tensor_type.elem_type for value in (*graph.value_info, *graph.input)}
    types |= {value.name: value.data_type for value in graph.initializer}
    nodes: list[onnx.NodeProto] = []

    def add_copy(source: str, target: str) -> None:
        nodes.append(onnx.helper.make_node("Sum", [source], [target]))

    for node in graph.node:
        known = {types.get(name) for name in (*node.input, *node.output)}
        if node.op_type != "MatMul" or known - {None, onnx.TensorProto.DOUBLE}:
            nodes.append(copy.deepcopy(node))
            continue
        left, right, product = (f"{node.output[0]}_{part}" for part in ("left", "right", "product"))
        add_copy(node.input[0], left)
        add_copy(node.input[1], right)
        nodes.append(onnx.helper.make_node("MatMul", [left, right], [product]))
        add_copy(product, node.output[0])
    graph.ClearField("node")
    graph.node.extend(nodes)


class _Outputs(nn.Module):
    def __init__(self, scorer: Scorer) -> None:
        super().__init__()
        self.scorer = copy.deepcopy(scorer)

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with ExitStack() as patches:
            # Scores and per-centre scores need the same diagrams, which the file is to compute once.
            for module in self.scorer.modules():
                if hasattr(module, "diagrams") and hasattr(module, "embed"):
                    patches.enter_context(patch.object(module, "diagrams", _first_result(module.diagrams)))
            scores = self.scorer(windows)
            return scores, scores > self.scorer.threshold, self.scorer.center_scores(windows)


def _first_result(function: Any) -> Callable[[Tensor], Any]:
    results: list[Any] = []

    def remembered(windows: Tensor) -> Any:
        if not results:
            results.append(function(windows))
        return results[0]

    return remembered


class _BeyondLimits(ValueError):
    pass


def _refusal(function: str) -> Callable[..., Any]:
    def refuse(first: Any, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
        raise _BeyondLimits(stays_in_python(function))

    return refuse


def _check_limits(vertices: int, unit: str, max_dim: int) -> None:
    if max_dim > 1 or vertices > MAX_VERTICES:
        raise _BeyondLimits(
            f"An ONNX file computes H0 and H1 of up to {MAX_VERTICES} {unit}, not H{max_dim} of "
            f"{vertices}. Lower max_dim, or select fewer {unit}."
        )


def _translate_edges(graphs: Any, max_dim: int, engine: str, min_persistence: float) -> Any:
    _check_limits(graphs.shape[1], "channels", max_dim)
    return _edges(graphs, max_dim, min_persistence)


def _translate_cloud(points: Any, max_dim: int) -> Any:
    _check_limits(points.shape[1], "points", max_dim)
    points = op.Cast(points, to=onnx.TensorProto.DOUBLE)
    squares = op.ReduceSumSquare(
        op.Sub(op.Unsqueeze(points, [1]), op.Unsqueeze(points, [2])), [3], keepdims=0
    )
    absent = op.Constant(value=onnx.numpy_helper.from_array(np.array(np.inf)))
    return _edges(op.Where(op.IsNaN(squares), absent, squares), max_dim, 0.0)


def _edges(graphs: Any, max_dim: int, min_persistence: float) -> Any:
    with_loops, least = (
        op.Constant(value=onnx.numpy_helper.from_array(np.array(value)))
        for value in (max_dim > 0, float(min_persistence))
    )
    edges = _onnx_persistence.critical_edges(op.Cast(graphs, to=onnx.TensorProto.DOUBLE), with_loops, least)
    return op.Gather(edges, list(range(max_dim + 1)), axis=1)


def _translate_filling(residual: Any, precision: Any, free: Any, negligible: Any, steps: int) -> Any:
    count = op.Constant(value_int=steps)
    return _onnx_filling.conjugate_gradients(residual, precision, free, negligible, count)


def _translate_searchsorted(ordered: Any, values: Any, right: bool = False, **_: Any) -> Any:
    """ONNX has no search, so this is a binary one, unrolled: each step finds one bit of the position."""
    length = ordered.shape[-1]
    position = op.Expand(op.Constant(value_int=0), op.Shape(values))
    for bit in reversed(range(length.bit_length())):
        further = op.Min(op.Add(position, 1 << bit), length)
        passed = op.GatherElements(ordered, op.Sub(further, 1), axis=-1)
        position = op.Where((op.LessOrEqual if right else op.Less)(passed, values), further, position)
    return position
