"""Keeps a replacement from saving for backward a tensor that can still be overwritten.

Code outside the graph may change a weight, a buffer, an argument or a result before backward, as
long as torch has not saved it. Where a replacement would save such a tensor, it gets a copy.
"""

import operator
import weakref
from collections.abc import Container
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.capture.trace import Evidence


def copy_what_is_saved(graph: fx.Graph, traced: Container[Node], evidence: Evidence) -> None:
    """Runs the rewritten graph, to see what the nodes save that are not among the `traced`."""
    *every, output = graph.nodes
    inputs, saved = evidence.fresh_inputs(), list[Tensor]()
    results = dict(zip(every, inputs, strict=False))
    uses = weakref.WeakKeyDictionary[Any, list[tuple[Node, Node]]]()  # by storage: call, operand
    with evidence.repeating(saved.append):
        for call in every[len(inputs) :]:
            with call.meta["modes"].applied():
                nodes.evaluate(call, results)
            if saved and call not in traced:
                storages = [x.untyped_storage() for x in saved]
                for node, x in _operands_and_results(call, results):
                    if isinstance(x, Tensor) and x.untyped_storage() in storages:
                        uses.setdefault(x.untyped_storage(), []).append((call, node))
            saved.clear()
            for node in [x for x in call.all_input_nodes if max(x.users) is call]:
                del results[node]
    exposed = [*inputs, *map(results.__getitem__, output.args[0])]
    unwritten = {node for i, node in enumerate(every[: len(inputs)]) if i not in evidence.written}
    for x, is_saved_by_torch in zip(exposed, evidence.saved, strict=True):
        if isinstance(x, Tensor) and not is_saved_by_torch:
            copies: dict[Node, Node] = {}  # a layer that is called in a loop needs only one
            for call, node in uses.pop(x.untyped_storage(), ()):
                if node in copies and node in unwritten:
                    call.replace_input_with(node, copies[node])
                else:
                    copies[node] = _copy(graph, node, call)


def _operands_and_results(call: Node, results: dict[Node, Any]) -> list[tuple[Node, Any]]:
    found = [(x, results[x]) for x in (*call.all_input_nodes, call)]
    parts = [x for x in call.users if x.target is operator.getitem and not nodes.is_tensor(call)]
    return found + [(part, results[call][part.args[1]]) for part in parts]


def _copy(graph: fx.Graph, node: Node, call: Node) -> Node:
    is_result = node >= call
    with graph.inserting_after(node) if is_result else graph.inserting_before(call):
        copy = graph.call_function(torch.clone, (node,))
    copy.meta = {**node.meta, "modes": call.meta["modes"], "writes": []}
    if is_result:
        node.replace_all_uses_with(copy, lambda user: user is not copy)
    else:
        call.replace_input_with(node, copy)
    return copy
