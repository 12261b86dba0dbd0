"""Writes a graph as a Python function with one line for each node."""

import operator
import re
from collections.abc import Callable
from typing import Any

from torch import fx
from torch.fx import Node

from tsfast.rewrite.values import Modes, Value


class _Writer:
    def __init__(self) -> None:
        self.constants: dict[str, Any] = {}
        self._names: dict[int, str] = {}

    def name(self, value: Any) -> str:
        if id(value) not in self._names:
            label = re.sub(r"\W", "_", str(getattr(value, "__name__", type(value).__name__)))
            while label in self.constants:
                label += "_"
            self._names[id(value)], self.constants[label] = label, value
        return self._names[id(value)]

    def text(self, value: Any) -> str:
        if isinstance(value, Node):
            return f"v_{value.name}"
        if isinstance(value, list):
            return f"[{', '.join(map(self.text, value))}]"
        if isinstance(value, tuple):
            items = ", ".join(map(self.text, value)) + "," * (len(value) == 1)
            return (
                f"{self.name(type(value))}({items})" if hasattr(value, "_fields") else f"({items})"
            )
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k!r}: {self.text(v)}" for k, v in value.items()) + "}"
        if type(value) is slice:
            return f"{self.name(slice)}{self.text((value.start, value.stop, value.step))}"
        plain = type(value) in (int, bool, str) or (type(value) is float and abs(value) < 1e308)
        return repr(value) if plain or value is None or value is ... else self.name(value)

    def index(self, value: Any) -> str:
        if type(value) is tuple and len(value) > 1:
            return ", ".join(self.text(x) if type(x) is tuple else self.index(x) for x in value)
        if type(value) is not slice:
            return self.text(value)
        ends = ["" if x is None else self.text(x) for x in (value.start, value.stop, value.step)]
        return ":".join(ends if ends[2] else ends[:2])

    def call(self, node: Node) -> str:
        args = [*map(self.text, node.args)]
        named = [f"{name}={self.text(value)}" for name, value in node.kwargs.items()]
        if node.op == "call_method":
            return f"{args[0]}.{node.target}({', '.join(args[1:] + named)})"
        if node.target is getattr:
            return f"{args[0]}.{node.args[1]}"
        if node.target is operator.getitem:
            return f"{args[0]}[{self.index(node.args[1])}]"
        return f"{self.name(node.target)}({', '.join(args + named)})"


def compile_graph(graph: fx.Graph, modes: Modes) -> tuple[Callable[..., Any], str]:
    """The function, which is to be called under `modes`, and its text."""
    writer, lines, parameters = _Writer(), [], []
    last_user = {source: node for node in graph.nodes for source in node.all_input_nodes}
    for node in graph.nodes:
        if node.op == "placeholder":
            parameters.append(writer.text(node))
        elif node.op == "output":
            lines.append(f"return {writer.text(node.args[0])}")
        else:
            line = f"{writer.text(node)} = {writer.call(node)}" if node.users else writer.call(node)
            if node.meta["modes"] != modes:
                line = f"with {writer.name(node.meta['modes'])}.applied(): {line}"
            value = node.meta["value"]
            remark = (
                f"{value if isinstance(value, Value) else ''} {node.meta.get('path', '')}".strip()
            )
            lines.append(f"{line}  # {remark}" if remark else line)
            done = [
                x for x in node.all_input_nodes if last_user[x] is node and x.op != "placeholder"
            ]
            if done:
                lines.append(f"del {', '.join(map(writer.text, done))}")
    source = "\n    ".join([f"def graph({', '.join(parameters)}):", *lines])
    exec(compile(source, "<tsfast graph>", "exec"), writer.constants)
    return writer.constants["graph"], source
