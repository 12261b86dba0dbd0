"""Launchers for the patch embedding."""

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import dropout_forward, mask
from tsfast.backends.triton.launch import blocks, dense, launch, series_size, strided
from tsfast.kernels import patch as kernels

ROWS, COLUMNS, DEPTH, MOST_PARTIAL_SUMS = 32, 32, 16, 128
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS}


def patch_embed_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    (dim, patch_len), rows = weight.shape, y.shape[:3].numel()
    launch(
        kernels.embed_patches, (blocks(rows, ROWS) * blocks(dim, COLUMNS),), strided(x),
        *map(dense, (weight, bias, position)), y, series_size(x),
        (y.shape[2], patch_len, stride, dim), rows, mask(p, seed), DEPTH=DEPTH, **TILE,
    )  # fmt: skip


def patch_embed_backward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, dy: Tensor, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None, dposition: Tensor | None,
) -> None:  # fmt: skip
    (dim, patch_len), rows, size = weight.shape, dy.shape[:3].numel(), series_size(x)
    shape, grad = (dy.shape[2], patch_len, stride, dim), dy.contiguous()
    if seed is not None:
        dropout_forward(grad, seed, p, grad := torch.empty_like(grad))
    if dposition is not None:
        torch.sum(grad, (0, 1), out=dposition)
    if dbias is not None:
        torch.sum((grad if dposition is None else dposition).view(-1, dim), 0, out=dbias)
    if dweight is not None:
        sums = x.new_empty(min(MOST_PARTIAL_SUMS, blocks(rows, ROWS)), dim, patch_len)
        grid = blocks(dim, COLUMNS) * blocks(patch_len, DEPTH), len(sums)
        args = strided(x), grad, sums, size, shape, rows
        launch(kernels.patch_weight_gradient, grid, *args, DEPTH=DEPTH, **TILE)
        torch.sum(sums, 0, out=dweight)
    if dx is not None:
        series, length, channels = size
        padded = x.new_empty(len(x), channels, length + padding)
        tiles = (blocks(series, ROWS) * blocks(length + padding, COLUMNS),)
        launch(
            kernels.fold_patches,
            tiles,
            grad @ weight,
            padded,
            series,
            length + padding,
            shape,
            **TILE,
        )
        dx.copy_(padded.mT[:, :length])
        dx[:, -1] += padded[..., length:].sum(2)
