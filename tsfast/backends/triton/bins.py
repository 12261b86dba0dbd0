"""Launchers for the shared and gated per-bin products."""

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, launch, strided
from tsfast.backends.triton.tuning import Tile, with_best_tile
from tsfast.kernels import bins as kernels

COLUMNS = 16
_FEWEST_TILES = 64  # fewer leave the device idle over a long sum, which cuBLAS splits
TILES = (
    {"ROWS": 32, "COLUMNS": COLUMNS, "DEPTH": 16, "num_warps": 8},
    {"ROWS": 16, "COLUMNS": COLUMNS, "DEPTH": 16, "num_warps": 4},
)


def as_complex(x: Tensor) -> Tensor:
    x = x.contiguous()  # in a flat buffer of weights, pairs may lie at an odd offset
    return torch.view_as_complex(x.clone() if x.storage_offset() % 2 else x)


def matmul(
    a: Tensor, b: Tensor, c: Tensor, scale: Tensor | None = None,
    along: Tensor | None = None, role: str = "",
) -> None:  # fmt: skip
    """`c = ((scale * a) @ b).sum(0)` for complex views that broadcast to five axes.

    c has up to four axes. A lazy `.conj()` on a or b costs nothing. Calls of one `role` and
    like weights share their block size.
    """
    c = c[(None,) * (5 - c.dim())]
    a, b = (x[(None,) * (5 - x.dim())] for x in (a, b))
    batch = (max(len(a), len(b)), *c.shape[1:3])
    rows, columns, depth = *c.shape[3:], a.shape[4]
    a, b = a.expand(*batch, rows, depth), b.expand(*batch, depth, columns)
    views = [strided(torch.view_as_real(x.conj() if x.is_conj() else x)[..., 0]) for x in (a, b, c)]

    def run(tile: Tile) -> None:
        launch(
            kernels.complex_matmul,
            (batch[1] * batch[2] * blocks(rows, tile["ROWS"]) * blocks(columns, COLUMNS),),
            *views[:2], None if scale is None else strided(scale.expand(a.shape)), views[2], along,
            (batch[0], batch[2], columns), rows, depth, CONJUGATE_A=a.is_conj(),
            CONJUGATE_B=b.is_conj(), **tile,
        )  # fmt: skip

    with_best_tile((role, batch, columns), a.device, TILES, run)


def _by_bin(spec: Tensor) -> Tensor:
    """Complex `[bins, series, frames]`."""
    return as_complex(spec).flatten(0, 1).transpose(0, 1)


def _row_gates(gates: Tensor | None) -> Tensor | None:
    """`[kernels, 1, 1, series, 1]`."""
    if gates is None:
        return None
    rows = gates.flatten(0, 1).contiguous()
    return rows.as_strided((rows.shape[1], 1, 1, len(rows), 1), (1, 0, 0, rows.shape[1], 0))


def bin_product_forward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, y: Tensor
) -> None:
    matmul(
        _by_bin(spec), as_complex(weight)[:, None], _by_bin(y), _row_gates(gates), role="forward"
    )


def bin_product_backward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dweight: Tensor | None, dgates: Tensor | None,
) -> None:  # fmt: skip
    x, grad, adjoint, scale = _by_bin(spec), _by_bin(dy), as_complex(weight).mH, _row_gates(gates)
    if dspec is not None:
        matmul(grad, adjoint[:, None], _by_bin(dspec), scale, role="spec")
    bins, series, frames = x.shape
    if dweight is not None and gates is None and bins * blocks(frames, 32) ** 2 < _FEWEST_TILES:
        torch.bmm(x.mH, grad, out=as_complex(dweight)[0])
    elif dweight is not None:
        by_column = None if scale is None else scale.transpose(0, 1).mT
        matmul(x.mH, grad, as_complex(dweight), by_column, role="weight")
    if dgates is not None:
        count = len(weight)
        along = spec.new_empty(count, bins * blocks(frames, COLUMNS), series)
        matmul(grad, adjoint, x.expand(count, -1, -1, -1), along=along, role="gates")
        torch.sum(along, 1, out=dgates.view(series, count).T)
