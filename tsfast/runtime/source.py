"""Writes a straight-line Python function, which frees each variable after its last use."""

import collections
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Code(str):
    """An expression, which `Writer.text` leaves as it is."""


class Compiled(NamedTuple):
    function: Callable[..., Any]
    source: str


class Writer:
    """A subclass extends `text` to its own variables, and passes their names through `use`."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._constants: dict[str, Any] = {}
        self._names: dict[int, str] = {}
        self._last_uses: dict[str, int] = {}

    def use(self, variable: str) -> str:
        """Notes that the next line needs this variable."""
        self._last_uses[variable] = len(self.lines)
        return variable

    def constant(self, value: Any) -> str:
        """A global name for the value."""
        if id(value) not in self._names:
            name = re.sub(r"\W", "_", str(getattr(value, "__name__", "") or type(value).__name__))
            while name in self._constants:
                name += f"_{len(self._constants)}"
            self._names[id(value)], self._constants[name] = name, value
        return self._names[id(value)]

    def text(self, value: Any) -> str:
        """An expression that gives the value."""
        kind = type(value)
        if kind is Code:
            return value
        if kind in (int, bool, str, type(None)) or (kind is float and math.isfinite(value)):
            return repr(value)
        if isinstance(value, list):
            return f"[{', '.join(map(self.text, value))}]"
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return self.call(kind, value)
        if isinstance(value, tuple):
            return f"({', '.join(map(self.text, value))}{',' * (len(value) == 1)})"
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k!r}: {self.text(v)}" for k, v in value.items()) + "}"
        if kind is slice:
            return self.call(slice, (value.start, value.stop, value.step))
        return "..." if value is ... else self.constant(value)

    def call(self, function: Any, args: Sequence[Any] = (), kwargs: Any = None) -> str:
        named = [f"{name}={self.text(value)}" for name, value in (kwargs or {}).items()]
        return f"{self.text(function)}({', '.join([*map(self.text, args), *named])})"

    def compile(self, name: str, parameters: Sequence[str], returned: Any) -> Compiled:
        last_line, done = f"return {self.text(returned)}", collections.defaultdict(list)
        for variable, position in self._last_uses.items():
            if variable not in parameters:
                done[position].append(variable)
        body = []
        for position, line in enumerate(self.lines):
            indent = " " * (len(line) - len(line.lstrip()))
            body += [line, f"{indent}del {', '.join(done[position])}"] if done[position] else [line]
        source = "\n    ".join([f"def {name}({', '.join(parameters)}):", *body, last_line])
        defined: dict[str, Any] = {}
        exec(compile(source, f"<tsfast {name}>", "exec"), self._constants, defined)
        return Compiled(defined[name], source)
