"""Launchers for attention of any length."""

from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import blocks, launch, power_of_two, strided
from tsfast.backends.triton.tuning import Tile, with_best_tile
from tsfast.kernels import attention_heads as kernels

WIDEST = 64
TILES = {"BLOCK": 32, "num_warps": 8}, {"BLOCK": 16, "num_warps": 4}


def _over_blocks(
    kernel: Any,
    inputs: tuple[Any, ...],
    rows: int,
    *args: Any,
    causal: bool,
    scale: float,
    fill: float | None,
    dropout: Any,
) -> None:
    q, _, v, _ = inputs
    (batch, heads, queries, size), (keys, width) = q.shape, v.shape[2:]
    columns = min(WIDEST, power_of_two(max(size, width)))
    sizes = heads, queries, keys, size, width

    def run(tile: Tile) -> None:
        grid = batch * heads * blocks(rows, tile["BLOCK"]), blocks(max(size, width), columns)
        launch(
            kernel, grid, *map(strided, inputs), *args, sizes, scale, fill, dropout,
            CAUSAL=causal, WIDTH=columns, DEPTH=16, num_stages=1, **tile,
        )  # fmt: skip

    with_best_tile((kernel.__name__, rows, sizes), q.device, TILES, run)


def dot_product_attention_forward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, fills: bool, fill: float, y: Tensor, softmax: Tensor,
) -> None:  # fmt: skip
    options: Any = {"causal": causal, "scale": scale, "dropout": mask(p, seed)}
    options["fill"] = fill if fills else None
    _over_blocks(kernels.attend_heads, (q, k, v, bias), q.shape[2], strided(y), softmax, **options)


def dot_product_attention_backward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, fills: bool, fill: float, y: Tensor, softmax: Tensor, dy: Tensor,
    dq: Tensor | None, dk: Tensor | None, dv: Tensor | None,
) -> None:  # fmt: skip
    options: Any = {"causal": causal, "scale": scale, "dropout": mask(p, seed)}
    options["fill"] = fill if fills else None
    shared = strided(dy), softmax.contiguous(), torch.linalg.vecdot(y, dy).contiguous()
    for rows, wanted in ((q, (dq, None, None)), (k, (None, dk, dv))):
        if any(gradient is not None for gradient in wanted):
            args: Any = rows.shape[2], *shared, *map(strided, wanted)
            _over_blocks(kernels.dot_product_attention_backward, (q, k, v, bias), *args, **options)
