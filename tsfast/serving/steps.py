"""The kinds of step in a plan. Formulas and matmuls stay readable until they have been merged."""

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from tsfast.runtime.formula import Term
from tsfast.runtime.program import Step


@dataclasses.dataclass(eq=False)
class Kernel(Step):
    """A C++ kernel, whose `function` is its name. It does not read what it writes."""

    # It treats the positions along the first `item_axes` axes of these arguments independently.
    items: Sequence[Tensor] = ()
    item_axes: int = 0

    def reads(self) -> list[Tensor]:
        return [x for x in super().reads() if not any(x is y for y in self.written)]


@dataclasses.dataclass(eq=False)
class Formula:
    """`y = term`. Its inputs have the shape of y. With `sums`, y repeats along the summed axes."""

    y: Tensor
    term: Term
    in_integers: bool = False
    sums: bool = False

    @property
    def is_pure(self) -> bool:
        return not any(x.operation in ("floor_divide", "remainder") for x in self.term.parts())

    @property
    def copied(self) -> Tensor | None:
        """Its input, if it only copies that."""
        is_copy = self.term.operation == "input" and self.term.value.dtype == self.y.dtype
        return self.term.value if is_copy and not self.sums else None

    def reads(self) -> list[Tensor]:
        return self.term.inputs()

    def writes(self) -> list[Tensor]:
        return [self.y]


@dataclasses.dataclass(eq=False)
class Matmul:
    """`y = activation(a · b + bias + residual)`, on `[items, rows, columns]`.

    With a `scale`, b holds int8 weights as int8.py packs them.
    """

    y: Tensor
    a: Tensor
    b: Tensor
    bias: Tensor | None = None  # a constant
    residual: Tensor | None = None
    activation: str = "identity"
    scale: Tensor | None = None
    is_pure = True

    def reads(self) -> list[Tensor]:
        return [x for x in (self.a, self.b, self.bias, self.residual) if x is not None]

    def writes(self) -> list[Tensor]:
        return [self.y]


PlanStep = Step | Formula | Matmul  # a plain `Step` is an operator that torch runs
