"""Spare an ONNX graph the work that its last choice then throws away."""

import copy
from collections.abc import Iterable, Iterator

import onnx
from onnx import helper


def choose_first(graph: onnx.GraphProto, output: str) -> None:
    """Turn the `Where` that gives this output into an `If`, with all that only its first value needs inside.

    torch exports both sides of a choice. A monitor judges one row in each stride, and passes the others on.
    """
    nodes = list(graph.node)
    (choice,) = (node for node in nodes if output in node.output and node.op_type == "Where")
    condition, if_true, if_false = choice.input
    others = [node for node in nodes if node is not choice]
    outside = _needed(others, [condition, if_false, *(value.name for value in graph.output)])
    # The branch has its own copy of what both sides need. ONNX Runtime warns of each value that it borrows.
    body = [copy.deepcopy(node) for node in _needed(others, [if_true])]
    shared = {name for node in outside for name in node.output}
    for node in _nested(body):
        for names in (node.input, node.output):
            names[:] = [f"{name}_inside" if name in shared else name for name in names]

    def branch(body: list[onnx.NodeProto], source: str) -> onnx.GraphProto:
        result = helper.make_tensor_value_info(f"{source}_chosen", onnx.TensorProto.DOUBLE, None)
        return helper.make_graph(
            [*body, helper.make_node("Identity", [source], [result.name])], source, [], [result]
        )

    branches = {"then_branch": branch(body, if_true), "else_branch": branch([], if_false)}
    chosen = helper.make_node("If", [condition], [output], name="step", **branches)
    kept = {id(node) for node in outside}
    nodes = [
        chosen if node is choice else copy.deepcopy(node)
        for node in nodes
        if node is choice or id(node) in kept
    ]
    graph.ClearField("node")
    graph.ClearField("value_info")
    graph.node.extend(nodes)


def _needed(nodes: list[onnx.NodeProto], names: Iterable[str]) -> list[onnx.NodeProto]:
    """Those of the nodes, in their order, that these values come from."""
    wanted, found = set(names), []
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            found.append(node)
            wanted.update(name for inner in _nested([node]) for name in inner.input)
    return found[::-1]


def _nested(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """With those in the bodies of loops, which read outer values without naming them as inputs."""
    for node in nodes:
        yield node
        for attribute in node.attribute:
            yield from _nested(attribute.g.node)
