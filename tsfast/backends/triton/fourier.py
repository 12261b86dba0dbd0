"""The launcher for the Fourier mixer."""

from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, exact_precision, launch
from tsfast.backends.triton.tables import roots_of_unity
from tsfast.kernels import fourier as kernels

TILE = 16


def fourier_mix_forward(x: Tensor, y: Tensor) -> None:
    rows, columns = x.shape[-2:]
    grid = (x.shape[:-2].numel() * blocks(rows, TILE) * blocks(columns, TILE),)
    roots = (roots_of_unity(size, x.device) for size in (rows, columns))
    launch(
        kernels.fourier_mix,
        grid,
        dense(x),
        *roots,
        y,
        rows,
        columns,
        TILE=TILE,
        PRECISION=exact_precision(),
    )
