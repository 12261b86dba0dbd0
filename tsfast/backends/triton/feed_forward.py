"""Launchers for the MLP, on `[rows, width, 1]`, and for its activation alone.

The hidden layer is stored once, before its activation, and each matmul that reads it activates it.
"""

from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import BLOCK, mask
from tsfast.backends.triton.launch import blocks, dense, launch, strided
from tsfast.backends.triton.tuning import Tile, with_best_tile
from tsfast.kernels import feed_forward as kernels

TILES = (
    {"ROWS": 64, "COLUMNS": 32, "DEPTH": 16, "num_warps": 4},
    {"ROWS": 64, "COLUMNS": 64, "DEPTH": 16, "num_warps": 8},
    {"ROWS": 128, "COLUMNS": 32, "DEPTH": 16, "num_warps": 8},
)
_PROGRAMS, _SHORTEST_PART = 256, 128  # of a weight's gradient, whose depth is the batch


def activation_dropout_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor | None, dx: Tensor
) -> None:
    args = dense(x), dense(dy), dx, x.numel(), mask(p, seed)
    launch(kernels.activate, (blocks(x.numel(), BLOCK),), *args, KIND=activation, BLOCK=BLOCK)


def activation_dropout_forward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    activation_dropout_backward(x, seed, activation, p, None, y)


def _product(
    a: Tensor, b: Tensor, c: Tensor, bias: Tensor | None = None, hidden: Tensor | None = None,
    between: Any = (0, None), reads: str = "", sums: Tensor | None = None,
) -> None:  # fmt: skip
    """`reads` names the factor that is the hidden layer. With `sums`, c has a row for each part."""
    (rows, depth), columns = a.shape, b.shape[1]
    parts, pitch = (1, 0) if sums is None else (len(c), c.stride(0))
    each = blocks(depth, parts * _SHORTEST_PART) * _SHORTEST_PART

    def run(tile: Tile) -> None:
        launch(
            kernels.layer_product,
            (blocks(rows, tile["ROWS"]) * blocks(columns, tile["COLUMNS"]), parts),
            strided(a), strided(b), dense(bias), hidden, c, sums, rows, columns, depth, each, pitch,
            between[1], KIND=between[0], HIDDEN_A=reads == "a", HIDDEN_B=reads == "b", **tile,
        )  # fmt: skip

    key = "layer", depth if sums is None else rows, columns, reads, hidden is None, sums is None
    with_best_tile(key, a.device, TILES, run)


def _rows(x: Tensor) -> Tensor:
    return x.contiguous().view(-1).view(x.shape[:2])


def _hidden(saved: Tensor, x: Tensor, width: int) -> Tensor:
    if not saved.numel():
        return x.new_empty(len(x), width)
    return saved.flatten()[: len(x) * width].view(-1, width)


def feed_forward_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, y: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    hidden = _hidden(saved, x, len(w1))
    if saved.numel() > hidden.numel():
        saved.flatten()[hidden.numel() :].zero_()
    _product(_rows(x), w1.T, hidden, b1)
    _product(hidden, w2.T, y, b2, between=(activation, mask(p, seed)), reads="a")


def feed_forward_backward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, saved: Tensor, dy: Tensor, dx: Tensor | None,
    *dweights: Tensor | None,
) -> None:  # fmt: skip
    x, dy, between = _rows(x), _rows(dy), (activation, mask(p, seed))
    hidden = _hidden(saved, x, len(w1))
    if not saved.numel():
        _product(x, w1.T, hidden, b1)
    dhidden = torch.empty_like(hidden)
    _product(dy, w2, dhidden, hidden=hidden, between=between)
    if dx is not None:
        _product(dhidden, w1, dx)
    if all(dweight is None for dweight in dweights):
        return
    sizes = w1.numel(), len(w1), w2.numel(), len(w2)
    tiles = blocks(len(w1), 64) * blocks(min(w1.shape[1], len(w2)), 32)
    parts = x.new_empty(min(blocks(_PROGRAMS, tiles), blocks(len(x), _SHORTEST_PART)), sum(sizes))
    first, first_bias, second, second_bias = parts.split(sizes, 1)
    _product(dhidden.T, x, first, sums=first_bias)
    _product(dy.T, hidden, second, between=between, reads="b", sums=second_bias)
    into = [
        x.new_empty(n) if d is None else d.view(n) for d, n in zip(dweights, sizes, strict=True)
    ]
    torch.split_with_sizes_copy(parts.sum(0), sizes, out=into)
