"""The kinds of step in a plan. Formulas and matmuls become kernel calls once they are merged."""

import dataclasses
import itertools
from typing import Any

import torch
from torch import Tensor

from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.ops.formula import code_for
from tsfast.runtime.formula import Term
from tsfast.runtime.program import Step
from tsfast.serving.constants import Constants
from tsfast.serving.packing import Packed, pack
from tsfast.serving.views import merged_axes, place_of, unexpanded, varies

_FEWEST_PACKED_COLUMNS = 8  # narrower weights would be mostly padding
_FORMULA_KERNELS = {  # with the number of their axes
    torch.float32: ("formula_forward", 5),
    torch.float64: ("serve_doubles", 4),
    torch.int64: ("serve_integers", 4),
}


class Kernel(Step):
    """A C++ kernel, whose `function` is its name. Its last `args` are `written`, and not read."""

    def reads(self) -> list[Tensor]:
        return [x for x in super().reads() if not any(x is y for y in self.written)]


def kernel(name: str, *args: Any, is_pure: bool = True) -> Kernel:
    """A call that writes its last argument."""
    return Kernel(name, args, written=args[-1:], is_pure=is_pure)


@dataclasses.dataclass(eq=False)
class Formula:
    """`y = term`. Its inputs have the shape of y."""

    y: Tensor
    term: Term
    computes_in: torch.dtype = torch.float32

    @property
    def is_pure(self) -> bool:
        return not any(x.operation in ("floor_divide", "remainder") for x in self.term.parts())

    def reads(self) -> list[Tensor]:
        return self.term.inputs()

    def writes(self) -> list[Tensor]:
        return [self.y]

    def calls(self, _: Constants) -> list[Kernel]:
        """One kernel call, or several if y has more axes than the kernel takes."""
        inputs = list({place_of(x): x for x in self.reads()}.values())
        inputs = inputs or [torch.zeros((), device="cpu").expand(self.y.shape)]  # it needs one
        code = code_for(self.term.rows(inputs, place_of), self.computes_in)
        y, *inputs = merged_axes(self.y, *inputs)
        (name, rank), calls = _FORMULA_KERNELS[self.computes_in], []
        for index in itertools.product(*map(range, y.shape[:-rank])):
            to, *given = (x[index][(None,) * (rank - x.dim())] for x in (y, *inputs))
            if self.computes_in == torch.float32:
                given = [*map(unexpanded, given)]
            calls.append(kernel(name, given, code, to))
        return calls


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
        """With its float32 weights rounded to the highest precision among the others."""
        if not all(x.packed for x in others):
            return self
        like = min((x.packed for x in others if x.packed), key=lambda x: x.kind == "int8")
        packed = pack(self.b, like.kind, like.rounds)
        return dataclasses.replace(self, b=packed.panels, packed=packed)

    def reads(self) -> list[Tensor]:
        return [x for x in (self.a, self.b, self.bias, self.residual) if x is not None]

    def writes(self) -> list[Tensor]:
        return [self.y]

    def calls(self, constants: Constants) -> list[Kernel]:
        name, weights = "serve_unpacked_matmul", [self.b]
        if self.packed:
            name, weights = f"serve_{self.packed.kind}_matmul", [*self.packed.arguments()]
        elif not varies(b := self.b):
            distinct = b[:1] if b.stride(0) == 0 else b
            if b.shape[2] < _FEWEST_PACKED_COLUMNS:
                weights = [distinct.contiguous().expand(b.shape)]
            else:
                name = "serve_matmul"
                weights = [constants.packed(distinct).expand(b.shape[0], -1, -1, -1)]
        rest = self.bias, self.residual, ACTIVATIONS.index(self.activation), self.y
        return [kernel(name, self.a, *weights, *rest)]


PlanStep = Step | Formula | Matmul  # a plain `Step` is an operator that torch runs
