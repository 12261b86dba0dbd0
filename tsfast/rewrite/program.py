"""Writes a captured graph as a Python function with one line for each node."""

import operator
from typing import Any

from torch import fx
from torch.fx import Node

from tsfast.rewrite.values import Modes, Value
from tsfast.runtime.source import Code, Compiled, Writer


class _GraphWriter(Writer):
    def text(self, value: Any) -> str:
        return self.use(f"v_{value.name}") if isinstance(value, Node) else super().text(value)

    def index(self, value: Any) -> str:
        if type(value) is tuple and len(value) > 1:
            return ", ".join(self.text(x) if type(x) is tuple else self.index(x) for x in value)
        if type(value) is not slice:
            return self.text(value)
        ends = ["" if x is None else self.text(x) for x in (value.start, value.stop, value.step)]
        return ":".join(ends if ends[2] else ends[:2])

    def expression(self, node: Node) -> str:
        if node.op == "call_method":
            method = Code(f"{self.text(node.args[0])}.{node.target}")
            return self.call(method, node.args[1:], node.kwargs)
        if node.target is getattr:
            return f"{self.text(node.args[0])}.{node.args[1]}"
        if node.target is operator.getitem:
            return f"{self.text(node.args[0])}[{self.index(node.args[1])}]"
        return self.call(node.target, node.args, node.kwargs)


def compile_graph(graph: fx.Graph, modes: Modes) -> Compiled:
    """The function is to be called under `modes`."""
    writer, (*nodes, output) = _GraphWriter(), graph.nodes
    parameters = [writer.text(node) for node in nodes if node.op == "placeholder"]
    for node in (node for node in nodes if node.op != "placeholder"):
        line = (f"{writer.text(node)} = " if node.users else "") + writer.expression(node)
        if node.meta["modes"] != modes:
            line = f"with {writer.constant(node.meta['modes'])}.applied(): {line}"
        value = node.meta["value"]
        remark = f"{value if isinstance(value, Value) else ''} {node.meta.get('path', '')}".strip()
        writer.lines.append(f"{line}  # {remark}" if remark else line)
    return writer.compile("graph", parameters, output.args[0])
