"""Elementwise expressions. csrc/ops/formula_functions.h evaluates them in float32."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from tsfast.ops.feed_forward import ACTIVATIONS

COMPARISONS = {"less", "less_equal", "equal", "not_equal"}
FUNCTIONS = {
    *("exp", "expm1", "log", "log1p", "sqrt", "abs", "floor", "round", "erf"),
    *("sin", "cos", "tan", "acos", "atan", "sinh", "cosh", "asinh"),
}
_COMMON = {"input", "number", "identity", "add", "sub", "mul", "maximum", "minimum", "keep"}
REAL_OPERATIONS = {*_COMMON, *COMPARISONS, *FUNCTIONS, *ACTIVATIONS, "div", "pow", "atan2", "fmod"}
INTEGER_OPERATIONS = {*_COMMON, *COMPARISONS, "floor_divide", "remainder"}


class Term:
    """An operation on one or two terms. An "input" holds a tensor, and a "number" a number."""

    def __init__(self, operation: str, *operands: Any) -> None:
        is_leaf = operation in ("input", "number")
        self.operation = operation
        self.value: Any = operands[0] if is_leaf else None
        self.operands: list[Term] = [] if is_leaf else [*map(as_term, operands)]

    def __add__(self, other: Any) -> "Term":
        return Term("add", self, other)

    def __sub__(self, other: Any) -> "Term":
        return Term("sub", self, other)

    def __mul__(self, other: Any) -> "Term":
        return Term("mul", self, other)

    def __truediv__(self, other: Any) -> "Term":
        return Term("div", self, other)

    def parts(self) -> list["Term"]:
        """Each term within it once, after its operands."""
        found: dict[Term, None] = {}

        def visit(term: Term) -> None:
            if term not in found:
                for operand in term.operands:
                    visit(operand)
                found[term] = None

        visit(self)
        return list(found)

    def inputs(self) -> list[Tensor]:
        return [part.value for part in self.parts() if part.operation == "input"]

    def with_inputs(self, change: Callable[[Tensor], Any]) -> "Term":
        """`change` gives a tensor or a term for each input."""
        new: dict[Term, Term] = {}
        for part in self.parts():
            if part.operands:
                new[part] = Term(part.operation, *[new[x] for x in part.operands])
            else:
                new[part] = as_term(change(part.value)) if part.operation == "input" else part
        return new[self]


def as_term(x: Any) -> Term:
    return x if isinstance(x, Term) else Term("input" if isinstance(x, Tensor) else "number", x)


def is_true(x: Any) -> Term:
    x = as_term(x)
    return x if x.operation in COMPARISONS else Term("not_equal", x, 0)


def is_nan(x: Any) -> Term:
    x = as_term(x)
    return Term("not_equal", x, x)


def where(condition: Any, a: Any, b: Any) -> Term:
    condition = as_term(condition)
    return Term("keep", a, condition) + Term("keep", b, Term("equal", condition, 0))
