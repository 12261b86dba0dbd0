"""The kinds of step in a plan. Formulas and matmuls stay readable until they have been merged."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from tsfast.host.private import tree_leaves
from tsfast.serving.terms import Term


def tensors_in(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


@dataclasses.dataclass(eq=False)
class Call:
    """`function(*args, **kwargs)`: an operator of torch's, or a C++ kernel by its name."""

    function: Callable[..., Any] | str
    args: Sequence[Any]
    written: Sequence[Tensor] = ()  # those of the arguments that it writes
    kwargs: dict[str, Any] = dataclasses.field(default_factory=dict)
    results: Sequence[Tensor | None] = ()  # the new tensors among those that an operator returns
    is_pure: bool = False  # it can raise no error, and so may be left out if nothing reads it
    # It treats the positions along the first `item_axes` axes of these arguments independently.
    items: Sequence[Tensor] = ()
    item_axes: int = 0

    @property
    def is_kernel(self) -> bool:
        return isinstance(self.function, str)

    def reads(self) -> list[Tensor]:
        only_written = set(map(id, self.written)) if self.is_kernel else ()
        return [x for x in tensors_in((self.args, self.kwargs)) if id(x) not in only_written]

    def writes(self) -> list[Tensor]:
        return tensors_in((self.written, self.results))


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


Step = Call | Formula | Matmul
