"""The objects through which torch's C++ computes with a symbolic size. torch names the methods."""

import operator
from typing import Any


def example_of(x: Any) -> Any:
    """For a choice that is right at any size, and so needs no guard."""
    return getattr(x, "example", x)


class Node:
    """Its value is a `Size`, an int, or the outcome of a comparison."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def maybe_as_int(self) -> int | None:
        return self.value if type(self.value) is int else None

    def guard_int(self, *_: Any) -> int:
        return int(self.value)

    def guard_bool(self, *_: Any) -> bool:
        return self.value

    def is_int(self) -> bool:
        return True

    def is_nested_int(self) -> bool:
        return False

    def str(self) -> Any:
        """For the message of an error."""
        return repr(example_of(self.value))

    def wrap_int(self, value: int) -> "Node":
        return Node(value)

    def is_channels_last_strides_2d(self, *_: Any) -> "Node":
        """torch asks this to choose a layout, and any choice is right."""
        return Node(False)

    is_channels_last_strides_3d = is_non_overlapping_and_dense = is_channels_last_strides_2d
    bool_ = expect_true = statically_known_true = guard_bool
    guard_or_false = guard_or_true = guard_size_oblivious = guard_bool
    has_hint = is_bool = is_int
    int_ = sym_float = guard_int
    wrap_bool = wrap_int

    def lt(self, other: "Node") -> "Node":
        return _Less(self.value, other.value)


class _Less(Node):
    """It is guarded only when it is read. `reshape` asks whether 1 is less than the batch."""

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = a, b

    value = property(lambda self: self.a < self.b)

    def guard_or_true(self, *_: Any) -> bool:
        return (example_of(self.a) < example_of(self.b) and _differ(self.a, self.b)) or self.value


def _differ(a: Any, b: Any) -> bool:
    """torch's paths for unequal sizes are right for equal ones too, so they need no guard."""
    if example_of(a) == example_of(b):
        return False
    if type(difference := a - b) is not int:
        difference.symbols.unequal[difference.key] = difference
    return True


def larger(a: Any, b: Any) -> Any:
    """`max` would guard that they differ."""
    a, b = sorted((a, b), key=example_of)
    return b if b >= a else a


def smaller(a: Any, b: Any) -> Any:
    return -larger(-a, -b)


def _method(function: Any) -> Any:
    return lambda *nodes: Node(function(*[node.value for node in nodes]))


_NAMES = "add", "sub", "mul", "floordiv", "mod", "neg", "le", "gt", "ge"
_FUNCTIONS = {name: getattr(operator, name) for name in _NAMES}
_FUNCTIONS["eq"] = lambda a, b: not _differ(a, b) and a == b
_FUNCTIONS["ne"] = lambda a, b: _differ(a, b) or a != b
_FUNCTIONS |= {"sym_and": operator.and_, "sym_or": operator.or_, "sym_not": operator.not_}
_FUNCTIONS |= {"int_floordiv": operator.floordiv, "sym_max": larger, "sym_min": smaller}
for _name, _function in (_FUNCTIONS | {"clone": lambda x: x}).items():
    setattr(Node, _name, _method(_function))
