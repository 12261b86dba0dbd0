"""Launchers for what follows the kernel in TFDNet's encoder."""

from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import (
    blocks,
    exact_precision,
    launch,
    power_of_two,
    series_size,
    strided,
)
from tsfast.backends.triton.stft import COLUMNS, ROWS, Framing, column_tiles, overlap_add
from tsfast.backends.triton.tables import frame_transform
from tsfast.kernels import time_frequency as kernels

MOST_PARTIAL_SUMS, MOST_INPUTS = 512, 64


def through_blend(
    spec: Tensor, framing: Framing, layer: tuple[Tensor, Tensor], gain: Tensor | None, dropout: Any,
    dy: Tensor, dspec: Tensor | None, *dlayer_and_gain: Tensor | None,
) -> None:  # fmt: skip
    """Fills the gradients of spec, and of the weight, the bias and the gain."""
    size, parts, frames = series_size(dy), framing.parts, framing.frames
    tiles, inputs = column_tiles(size[0], frames), min(MOST_INPUTS, power_of_two(parts))
    across = blocks(parts, ROWS), blocks(parts, inputs)
    programs = min(tiles, blocks(MOST_PARTIAL_SUMS, across[0] * across[1]))
    sums = dy.new_empty(programs, parts + 2, parts)
    dz, dhidden = (
        (None, None) if dspec is None else ((dspec, frames), (torch.empty_like(dspec), frames))
    )
    launch(
        kernels.frequency_feed_forward_backward, (programs, *across), strided(dy),
        frame_transform(framing.n_fft, dy.device, True, True), (spec, frames), layer, gain, dz,
        dhidden, sums, size, tiles, dropout, INPUTS=inputs, **framing.options(),
    )  # fmt: skip
    if dspec is not None:
        launch(
            kernels.add_mixed, (tiles, across[0]), dhidden, layer[0], dz, size[0], PARTS=parts,
            PLANAR=framing.planar, PRECISION=exact_precision(), COLUMNS=COLUMNS, num_stages=1,
        )  # fmt: skip
    if any(gradient is not None for gradient in dlayer_and_gain):
        grid = (parts // 2 + 1,)
        launch(kernels.sum_layer_gradients, grid, sums, *dlayer_and_gain, programs, PARTS=parts)


def through_gates(along: Tensor, sums: Tensor, dropout: Any) -> Tensor:
    """The gradient of the gates' complex sums, from the gates' partial gradients."""
    (count, parts, series), dsums = along.shape, torch.empty_like(sums)
    grid = blocks(series, 64), count
    launch(kernels.gates_backward, grid, along, sums, dsums, series, parts, dropout, SERIES=64)
    return dsums


def frequency_feed_forward_forward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: Tensor | None, n_fft: int, hop: int, length: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    layer = weight.contiguous(), bias.contiguous()
    overlap_add(
        spec, Framing(n_fft, hop, spec.shape[3]), y, True, layer, gain, total, mask(p, seed)
    )


def frequency_feed_forward_backward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: None, n_fft: int, hop: int, length: int, p: float, dy: Tensor,
    *gradients: Tensor | None,
) -> None:  # fmt: skip
    framing, layer = Framing(n_fft, hop, spec.shape[3]), (weight.contiguous(), bias.contiguous())
    through_blend(spec.contiguous(), framing, layer, gain, mask(p, seed), dy, *gradients)
