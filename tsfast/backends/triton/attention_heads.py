"""Launchers for attention of any length."""

from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import blocks, launch, power_of_two, strided
from tsfast.kernels import attention_heads as kernels

BLOCK, WIDEST = 32, 64


def _over_blocks(
    kernel: Any,
    inputs: tuple[Any, ...],
    rows: int,
    *args: Any,
    causal: bool,
    scale: float,
    dropout: Any,
) -> None:
    q, _, v, _ = inputs
    (batch, heads, queries, size), (keys, width) = q.shape, v.shape[2:]
    columns = min(WIDEST, power_of_two(max(size, width)))
    launch(
        kernel, (batch * heads * blocks(rows, BLOCK), blocks(max(size, width), columns)),
        *map(strided, inputs), *args, (heads, queries, keys, size, width), scale, dropout,
        CAUSAL=causal, BLOCK=BLOCK, WIDTH=columns, DEPTH=16, num_warps=8, num_stages=1,
    )  # fmt: skip


def attend_heads_forward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, y: Tensor, softmax: Tensor,
) -> None:  # fmt: skip
    options: Any = {"causal": causal, "scale": scale, "dropout": mask(p, seed)}
    _over_blocks(kernels.attend_heads, (q, k, v, bias), q.shape[2], strided(y), softmax, **options)


def attend_heads_backward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, y: Tensor, softmax: Tensor, dy: Tensor, dq: Tensor | None,
    dk: Tensor | None, dv: Tensor | None,
) -> None:  # fmt: skip
    options: Any = {"causal": causal, "scale": scale, "dropout": mask(p, seed)}
    shared = strided(dy), softmax.contiguous(), torch.linalg.vecdot(y, dy).contiguous()
    for rows, wanted in ((q, (dq, None, None)), (k, (None, dk, dv))):
        if any(gradient is not None for gradient in wanted):
            args: Any = rows.shape[2], *shared, *map(strided, wanted)
            _over_blocks(kernels.attend_heads_backward, (q, k, v, bias), *args, **options)
