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

import onnx
import onnx.inliner
import onnxruntime
import torch
from onnxscript import opset18 as op
from torch import Tensor, nn

from tada_torch.io.models import _onnx_persistence
from tada_torch.nn import Scorer, TopologyView
from tada_torch.topology import Diagrams

_OUTPUTS = ("scores", "alarms", "center_scores")


def write_onnx(scorer: Scorer, path: Path, facts: dict[str, Any]) -> Callable[[Tensor], Any]:
    """Write the file, and return a function that runs it to get scores and per-centre scores."""
    example = torch.zeros(2, scorer.window, scorer.n_channels, dtype=torch.float64)
    model = to_onnx(_Outputs(scorer), example, "windows", _OUTPUTS)
    onnx.helper.set_model_props(model, {name: json.dumps(value) for name, value in facts.items()})
    path.write_bytes(model.SerializeToString())
    session = onnxruntime.InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    return lambda windows: session.run(["scores", "center_scores"], {"windows": windows.numpy()})


def to_onnx(module: nn.Module, example: Tensor, input_name: str, outputs: tuple[str, ...]) -> onnx.ModelProto:
    """Export a module that may call `onnx_diagrams`, for any batch size."""
    translations: Any = {
        torch.ops.tada_torch.padded_bars.default: _translate_bars,
        torch.ops.aten.searchsorted.Tensor: _translate_searchsorted,
    }
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                module.eval(),
                (example,),
                opset_version=18,
                input_names=[input_name],
                output_names=outputs,
                dynamic_shapes=({0: "batch"},),
                custom_translation_table=translations,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(
            f"Cannot export to ONNX ({reason}). A graph, head or encoder of your own must work with "
            "torch.export; otherwise export to TorchScript."
        ) from error
    finally:
        log.setLevel(level)
    assert program is not None
    model = program.model_proto
    model.functions.extend(function.to_function_proto() for function in _onnx_persistence.FUNCTIONS)
    model = onnx.inliner.inline_local_functions(model)
    _tidy(model.graph, nested=False)
    return model


def onnx_diagrams(graphs: Tensor, max_dim: int, min_persistence: float) -> Diagrams:
    """`rips_diagrams` for use under `to_onnx`."""
    points = _padded_bars(
        graphs.double(), torch.tensor(max_dim > 0), graphs.new_tensor(min_persistence).double()
    )
    points = points[:, : max_dim + 1]
    return Diagrams(points.clamp(min=0), (points[..., 1] >= 0).double())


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


class _Outputs(nn.Module):
    def __init__(self, scorer: Scorer) -> None:
        super().__init__()
        self.scorer = copy.deepcopy(scorer)

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with ExitStack() as patches:
            # Each view gets its diagrams from the ONNX operation, once for both of the calls below.
            for view in self.scorer.each_view():
                if isinstance(view, TopologyView):
                    graphs = view.graph(windows[:, self.scorer.window - view.window :])
                    diagrams = onnx_diagrams(graphs, view.max_dim, view.min_persistence)
                    patches.enter_context(patch.object(view, "diagrams", lambda _, known=diagrams: known))
            scores = self.scorer(windows)
            return scores, scores > self.scorer.threshold, self.scorer.center_scores(windows)


@torch.library.custom_op("tada_torch::padded_bars", mutates_args=())
def _padded_bars(graphs: Tensor, with_loops: Tensor, min_persistence: Tensor) -> Tensor:
    raise RuntimeError("This operation exists only to be translated to ONNX.")


@_padded_bars.register_fake
def _padded_bars_shape(graphs: Tensor, with_loops: Tensor, min_persistence: Tensor) -> Tensor:
    return graphs.new_empty(graphs.shape[0], 2, torch.library.get_ctx().new_dynamic_size(min=2), 2)


def _translate_bars(graphs: Any, with_loops: Any, min_persistence: Any) -> Any:
    return _onnx_persistence.padded_bars(graphs, with_loops, min_persistence)


def _translate_searchsorted(ordered: Any, values: Any, right: bool = False, **_: Any) -> Any:
    """ONNX has no search, so count the smaller values."""
    before = (op.LessOrEqual if right else op.Less)(op.Unsqueeze(ordered, [-2]), op.Unsqueeze(values, [-1]))
    return op.ReduceSum(op.Cast(before, to=onnx.TensorProto.INT64), [-1], keepdims=0)
