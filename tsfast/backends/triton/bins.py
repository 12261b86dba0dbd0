"""Launchers for the shared and gated per-bin matmuls, on pairs or on planar spectrograms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, launch
from tsfast.backends.triton.tuning import Tile, with_best_tile
from tsfast.kernels import bins as kernels

COLUMNS, DEPTH = 16, 16
TILES = (
    {"ROWS": 32, "COLUMNS": COLUMNS, "DEPTH": DEPTH, "num_warps": 4},
    {"ROWS": 16, "COLUMNS": COLUMNS, "DEPTH": DEPTH, "num_warps": 2},
)
# A sum over the batch is cut into parts until so many programs share it.
_PROGRAMS, _SHORTEST_PART = 512, 256


@dataclasses.dataclass(frozen=True)
class Matrices:
    """Complex matrices, by a view of their real parts. kernels/bins.py describes the layouts.

    The view is `[term, outer, inner, row, column]`, or its last axes. `plane` is the distance in
    floats to the imaginary parts.
    """

    real: Tensor
    plane: int
    transposed: bool = False
    conjugate: bool = False

    @classmethod
    def of_pairs(cls, pairs: Tensor) -> "Matrices":
        return cls(pairs.contiguous()[..., 0], 1)

    def viewed(self, change: Callable[[Tensor], Tensor]) -> "Matrices":
        return dataclasses.replace(self, real=change(self.real))

    @property
    def T(self) -> "Matrices":
        return dataclasses.replace(self, transposed=not self.transposed)

    @property
    def H(self) -> "Matrices":
        return self.T.conj()

    def conj(self) -> "Matrices":
        return dataclasses.replace(self, conjugate=not self.conjugate)

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, rows, columns = (1,) * (5 - self.real.dim()) + self.real.shape
        return (*batch, columns, rows) if self.transposed else (*batch, rows, columns)

    @property
    def flags(self) -> int:
        return (self.plane > 1) + 2 * self.transposed + 4 * self.conjugate

    def operand(self, broadcasts: bool = True) -> tuple[Any, ...]:
        """An axis of size one broadcasts, except in a result."""
        real, unit = self.real[(None,) * (5 - self.real.dim())], 4 if self.plane > 1 else 2
        sizes, strides = real.shape[:3], real.stride()
        batch = [
            0 if broadcasts and n == 1 else stride // unit
            for n, stride in zip(sizes, strides, strict=False)
        ]
        return real, *batch, strides[3] // unit, self.plane // 4


def by_bin(spec: Matrices) -> Matrices:
    """From `[B, C, bins, frames]` to `[bins, series, frames]`."""
    return spec.viewed(lambda x: x.flatten(0, 1).transpose(0, 1))


def matmul(
    a: Matrices, b: Matrices, c: Matrices, role: str, scale: tuple[Any, ...] | None = None,
    along: Tensor | None = None, add: bool = False,
) -> None:  # fmt: skip
    """`c = ((scale * a) @ b).sum(0)`; or where c has several terms, a part of the depth for each.

    Calls of one `role` and equal weights share their block size.
    """
    (parts, outers, inners, rows, columns), depth = c.shape, a.shape[4]
    size = max(a.shape[0], b.shape[0]), inners, columns

    def run(tile: Tile) -> None:
        tiles = outers * inners * blocks(rows, tile["ROWS"]) * blocks(columns, COLUMNS)
        launch(
            kernels.complex_matmul, (tiles, parts), a.operand(), b.operand(), scale,
            c.operand(broadcasts=False), along, size, rows, depth, blocks(depth, parts * DEPTH),
            A=a.flags, B=b.flags, C=c.flags, ADD=add, num_stages=1, **tile,
        )  # fmt: skip

    if add:  # which cannot be run twice, and so not be timed
        return run(TILES[0])
    return with_best_tile((role, outers, size, a.flags), a.real.device, TILES, run)


def sum_over_batch(
    a: Matrices, b: Matrices, result: Tensor, role: str, scale: tuple[Any, ...] | None = None,
    arrange: Callable[[Tensor], Tensor] = lambda x: x,
) -> None:  # fmt: skip
    """A matmul whose depth is the batch, into the pairs `result`, which `arrange` views as c."""
    tiles = blocks(result.numel() // 2, TILES[0]["ROWS"] * COLUMNS)
    count = max(1, min(_PROGRAMS // tiles, a.shape[4] // _SHORTEST_PART))
    parts = result[None] if count == 1 else result.new_empty(count, *result.shape)
    matmul(a, b, Matrices.of_pairs(parts).viewed(arrange), role, scale)
    if count > 1:
        torch.sum(parts, 0, out=result)


def multiply(
    spec: Matrices, weight: Matrices, gates: Tensor | None, y: Matrices, role: str
) -> None:
    """`y = Σ_k gates[..., k] · spec · weight[k]` for each bin."""
    scale = None if gates is None else (gates, 1, 0, gates.shape[-1])
    matmul(by_bin(spec), weight.viewed(lambda w: w[:, None]), by_bin(y), role, scale)


def weight_gradient(spec: Matrices, gates: Tensor | None, dy: Matrices, dweight: Tensor) -> None:
    scale = None if gates is None else (gates, 0, 1, gates.shape[-1])
    sum_over_batch(by_bin(spec).H, by_bin(dy), dweight, "weight", scale)


def gate_gradients(spec: Matrices, weight: Matrices, dy: Matrices) -> Tensor:
    """`[kernels, parts, series]`, whose sum over the parts is the gates' gradient."""
    x, count = by_bin(spec), len(weight.real)
    bins, series, frames = x.real.shape
    along = x.real.new_empty(count, bins * blocks(frames, COLUMNS), series)
    for_each = x.viewed(lambda x: x.expand(count, -1, -1, -1))
    matmul(by_bin(dy), weight.H, for_each, "gates", along=along)
    return along


def bin_matmul_forward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, y: Tensor
) -> None:
    x, w, result = map(Matrices.of_pairs, (spec, weight, y))
    multiply(x, w, None if gates is None else gates.contiguous(), result, "forward")


def bin_matmul_backward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dweight: Tensor | None, dgates: Tensor | None,
) -> None:  # fmt: skip
    x, w, grad = map(Matrices.of_pairs, (spec, weight, dy))
    gates = None if gates is None else gates.contiguous()
    if dspec is not None:
        multiply(grad, w.H, gates, Matrices.of_pairs(dspec), "spec")
    if dweight is not None:
        weight_gradient(x, gates, grad, dweight)
    if dgates is not None:
        torch.sum(gate_gradients(x, w, grad), 1, out=dgates.flatten(0, 1).T)
