"""Launchers for the low-rank per-bin matmul, where its kernel is too large to form."""

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, launch
from tsfast.kernels import lowrank as kernels

BATCH, CHANNELS, COLUMNS, DEPTH, RANK = 8, 16, 16, 16, 64
TILE = {"BATCH": BATCH, "CHANNELS": CHANNELS, "COLUMNS": COLUMNS, "num_warps": 4, "num_stages": 1}


def _size(spec: Tensor, basis: Tensor) -> tuple[tuple[int, ...], int]:
    """The kernels' `size`, and the count of the tiles of bins and columns."""
    rank, bins, frames = basis.shape[:3]
    return (spec.shape[1], bins, frames, rank), bins * blocks(frames, COLUMNS)


def multiply(
    x: Tensor, mix: Tensor, basis: Tensor, y: Tensor, adjoint: bool = False, planar: bool = False
) -> None:
    size, tiles = _size(x, basis)
    launch(
        kernels.lowrank_multiply, (tiles, blocks(size[0], CHANNELS), blocks(len(x), BATCH)),
        x.contiguous(), mix.contiguous(), basis.contiguous(), y, len(x), size,
        ADJOINT=adjoint, PLANAR=planar, RANK=DEPTH, **TILE,
    )  # fmt: skip


def through_product(
    spec: Tensor, mix: Tensor, basis: Tensor, dy: Tensor, dspec: Tensor | None,
    dmix: Tensor | None, dbasis: Tensor | None, planar: bool = False,
) -> None:  # fmt: skip
    spec, mix, basis, dy = (x.contiguous() for x in (spec, mix, basis, dy))
    size, tiles = _size(spec, basis)
    if dspec is not None:
        multiply(dy, mix, basis, dspec, True, planar)
    if dbasis is not None:
        launch(
            kernels.lowrank_basis_gradient, (tiles, size[2], blocks(size[3], RANK)),
            spec, mix, dy, dbasis, len(spec), size, PLANAR=planar, RANK=RANK, **TILE,
        )  # fmt: skip
    if dmix is not None:
        parts = dmix.new_empty(tiles, *dmix.shape)
        launch(
            kernels.lowrank_mix_gradient, (tiles, blocks(size[0], CHANNELS), blocks(size[3], RANK)),
            spec, basis, dy, parts, len(spec), size, PLANAR=planar, RANK=RANK, **TILE,
        )  # fmt: skip
        torch.sum(parts, 0, out=dmix)


def lowrank_bin_matmul_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, y: Tensor
) -> None:
    multiply(spec, mix, basis, y)


def lowrank_bin_matmul_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    through_product(spec, mix, basis, dy, dspec, dmix, dbasis)
