"""Writes a captured graph as a Python function with one line for each node."""

import itertools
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

    def line(self, node: Node) -> str:
        line = (f"{self.text(node)} = " if node.users else "") + self.expression(node)
        value = node.meta["value"]
        remark = f"{value if isinstance(value, Value) else ''} {node.meta.get('path', '')}".strip()
        return f"{line}  # {remark}" if remark else line


def compile_graph(graph: fx.Graph, modes: Modes) -> Compiled:
    """The function is to be called under `modes`."""
    writer, (*nodes, output) = _GraphWriter(), graph.nodes
    parameters = [writer.text(node) for node in nodes if node.op == "placeholder"]
    calls = [node for node in nodes if node.op != "placeholder"]
    # Autocast forgets its casts of the weights whenever it ends, so a run of calls enters it once.
    for own, run in itertools.groupby(calls, lambda node: node.meta["modes"]):
        indent = "" if own == modes else "    "
        writer.lines += [f"with {writer.constant(own)}.applied():"] if indent else []
        for node in run:
            writer.lines.append(indent + writer.line(node))
    return writer.compile("graph", parameters, output.args[0])
