"""The kinds of step in a plan. Formulas and matmuls stay readable until they have been merged."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from tsfast.runtime.formula import Term
from tsfast.runtime.program import Step
from tsfast.serving.packing import Packed, pack
from tsfast.serving.views import varies

Axis = list[tuple[Tensor, int]]  # the tensors that have it in common, and its number in each


@dataclasses.dataclass(eq=False)
class Kernel(Step):
    """A C++ kernel, whose `function` is its name. It does not read what it writes."""

    # It treats the positions along the first `item_axes` axes of these arguments independently.
    items: Sequence[Tensor] = ()
    item_axes: int = 0
    other_axes: Sequence[Axis] = ()  # and along these
    needs_one_part: bool = False  # it is a check that passes if it does for any of the samples

    def independent_axes(self) -> list[Axis]:
        return [
            *([(x, axis) for x in self.items] for axis in range(self.item_axes)),
            *self.other_axes,
        ]

    def reads(self) -> list[Tensor]:
        return [x for x in super().reads() if not any(x is y for y in self.written)]


@dataclasses.dataclass(eq=False)
class Formula:
    """`y = term`. Its inputs have the shape of y."""

    y: Tensor
    term: Term
    computes_in: torch.dtype = torch.float32

    @property
    def is_pure(self) -> bool:
        return not any(x.operation in ("floor_divide", "remainder") for x in self.term.parts())

    @property
    def copied(self) -> Tensor | None:
        """Its input, if it only copies that."""
        is_copy = self.term.operation == "input" and self.term.value.dtype == self.y.dtype
        return self.term.value if is_copy else None

    def reads(self) -> list[Tensor]:
        return self.term.inputs()

    def writes(self) -> list[Tensor]:
        return [self.y]


@dataclasses.dataclass(eq=False)
class Matmul:
    """`y = activation(a · b + bias + residual)`, on `[items, rows, columns]`.

    Weights in low precision are `packed`, and b is then their panels.
    """

    y: Tensor
    a: Tensor
    b: Tensor
    bias: Tensor | None = None  # a constant
    residual: Tensor | None = None
    activation: str = "identity"
    packed: Packed | None = None
    is_pure = True

    @property
    def is_affine(self) -> bool:
        return not varies(self.b) and self.residual is None and self.activation == "identity"

    def matrix(self) -> Tensor:
        return self.packed.unpacked(self.a.shape[2], self.y.shape[2]) if self.packed else self.b

    def rounded_as(self, *others: "Matmul") -> "Matmul":
        """With its float32 b in the highest precision among the others."""
        if not all(x.packed for x in others):
            return self
        like = min((x.packed for x in others if x.packed), key=lambda x: x.kind == "int8")
        packed = pack(self.b, like.kind, like.rounds)
        return dataclasses.replace(self, b=packed.panels, packed=packed)

    def reads(self) -> list[Tensor]:
        return [x for x in (self.a, self.b, self.bias, self.residual) if x is not None]

    def writes(self) -> list[Tensor]:
        return [self.y]


PlanStep = Step | Formula | Matmul  # a plain `Step` is an operator that torch runs
