"""The launcher for transposed copies."""

from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.kernels import transpose as kernels

SIDE = 32


def transposed_copy_forward(x: Tensor, y: Tensor) -> None:
    batch, rows, columns = x.shape
    grid = (batch * blocks(rows, SIDE) * blocks(columns, SIDE),)
    launch(kernels.transposed, grid, dense(x), y, rows, columns, SIDE=SIDE)
