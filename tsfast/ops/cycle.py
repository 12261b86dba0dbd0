"""CycleNet's learned cycle."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.children import fusable, is_unmodified
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Addend, Constant, Layout, primitive
from tsfast.reference.precision import promoted


def _plain(table: Tensor, index: Tensor, x: Tensor | None, length: int, scale: float) -> Tensor:
    if x is None:
        x = table.new_zeros(()).expand(index.shape[0], length, table.shape[1])
    return reference.add_cycle(x, table, index, scale)


@primitive(_plain)
def _add_cycle(
    table: Tensor, index: Constant[Tensor], x: Addend[Tensor | None], length: int, scale: float,
    dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    return table.new_empty(index.shape[0], length, table.shape[1], dtype=dtype)


@planned(reference.add_cycle)
def add_cycle(x: Tensor, table: Tensor, index: Tensor, scale: float = 1.0) -> Tensor:
    """`x[b, t] + scale · table[(index[b] + t) % cycle_len]`, without the gathered copy.

    Takes x `[B, L, C]`, table `[cycle_len, C]` and any step numbers index `[B]`.
    """
    checks.series("x", x)
    batch, length, channels = x.shape
    checks.real("table", table, ["cycle_len", channels], x)
    checks.positive(**{"table's length": table.shape[0]})
    checks.integer("index", index, [batch], x)
    return _add_cycle(select(x), table, index.long(), x, length, scale, promoted(x, table))


@planned()
def gather_cycle(table: Tensor, index: Tensor, length: int) -> Tensor:
    checks.real("table", table, ["cycle_len", "channels"])
    checks.integer("index", index, ["batch"], table)
    checks.positive(length=length)
    return _add_cycle(select(table), table, index.long(), None, length, 1.0, table.dtype)


@fusable
class RecurrentCycle(nn.Module):
    """A learned cycle (Lin et al., 2024), with the call and the checkpoint key of the usual layer.

    `layer(index, length)` gathers `[B, length, C]` from step numbers index `[B]` on.
    `layer.subtract(x, index)` and `layer.add(y, index)` fuse the gather with its use.

    Examples:
        >>> cycle = ops.RecurrentCycle(cycle_len=24, channels=7)
        >>> cycle.subtract(torch.randn(8, 96, 7), torch.arange(8)).shape
        torch.Size([8, 96, 7])
    """

    def __init__(self, cycle_len: int, channels: int) -> None:
        super().__init__()
        checks.positive(cycle_len=cycle_len, channels=channels)
        self.cycle_len, self.channels = cycle_len, channels
        self.data = nn.Parameter(torch.zeros(cycle_len, channels))

    def forward(self, index: Tensor, length: int) -> Tensor:
        return gather_cycle(self.data, index, length)

    def subtract(self, x: Tensor, index: Tensor) -> Tensor:
        if is_unmodified(self, RecurrentCycle):
            return add_cycle(x, self.data, index, -1.0)
        return x - self(index, x.shape[1])

    def add(self, y: Tensor, index: Tensor) -> Tensor:
        if is_unmodified(self, RecurrentCycle):
            return add_cycle(y, self.data, index)
        return y + self(index, y.shape[1])

    def extra_repr(self) -> str:
        return f"{self.cycle_len}, {self.channels}"
