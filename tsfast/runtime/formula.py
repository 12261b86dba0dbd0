"""Elementwise formulas, for `accelerate`'s rule, for frozen plans and for the op that runs them.

A formula is built as a `Term`, and is run as a list of rows. There the values are numbered: the
inputs, then one for each row. A row names an operation and two earlier values, of which a function
reads the first; or it is `("number", value, 0)`.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

Row = tuple[str, Any, int]

COMPARISONS = {"less", "less_equal", "equal", "not_equal"}


class Term:
    """An operation on one or two terms, or a leaf with a `value`: a "number" or an "input"."""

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

    def inputs(self) -> list[Any]:
        return [part.value for part in self.parts() if part.operation == "input"]

    def with_inputs(self, change: Callable[[Any], Any]) -> "Term":
        """`change` gives another input or a term for each input."""
        new: dict[Term, Term] = {}
        for part in self.parts():
            if part.operands:
                new[part] = Term(part.operation, *[new[x] for x in part.operands])
            else:
                new[part] = as_term(change(part.value)) if part.operation == "input" else part
        return new[self]

    def rows(self, inputs: Sequence[Any], key: Callable[[Any], Hashable] = id) -> tuple[Row, ...]:
        """One for each distinct part, and at least one. Inputs with equal keys are the same."""
        numbers = {("input", key(x)): i for i, x in enumerate(inputs)}
        places: dict[Term, int] = {}
        rows: list[Row] = []
        for part in (self if self.operands else Term("identity", self)).parts():
            if part.operation == "input":
                places[part] = numbers["input", key(part.value)]
                continue
            operands = [places[x] for x in part.operands] or [part.value, 0]
            row = part.operation, operands[0], operands[-1]
            places[part] = numbers.setdefault(("row", repr(row)), len(numbers))  # -0.0 is not 0.0
            if places[part] == len(inputs) + len(rows):
                rows.append(row)
        return tuple(rows)


def as_term(x: Any) -> Term:
    if isinstance(x, Term):
        return x
    return Term("number" if isinstance(x, int | float | complex) else "input", x)


def power(x: Any, exponent: Any) -> Term:
    """The usual small exponents are written without `pow`, as in torch."""
    if isinstance(exponent, Term) or exponent not in (1, 2, 3, 4, 0.5, -0.5, -1, -2):
        return Term("pow", x, exponent)
    if exponent < 0:
        return Term("div", 1, power(x, -exponent))
    if exponent == 0.5:
        return Term("sqrt", x)
    return functools.reduce(Term.__mul__, [as_term(x)] * int(exponent))


def is_true(x: Any) -> Term:
    x = as_term(x)
    return x if x.operation in COMPARISONS else Term("not_equal", x, 0)


def is_nan(x: Any) -> Term:
    x = as_term(x)
    return Term("not_equal", x, x)


def where(condition: Any, a: Any, b: Any) -> Term:
    condition = as_term(condition)
    return Term("keep", a, condition) + Term("keep", b, Term("equal", condition, 0))
