"""Launchers for the STFT and its inverse."""

from typing import Any

from torch import Tensor

from tsfast.backends.triton.launch import blocks, launch, series_size, strided
from tsfast.backends.triton.tables import frame_transform
from tsfast.kernels import stft as kernels

ROWS, COLUMNS, DEPTH = 32, 16, 16
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS, "DEPTH": DEPTH}


def analyze_forward(
    x: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, spec: Tensor,
    mask: Any = None,
) -> None:  # fmt: skip
    size, table = series_size(x), frame_transform(n_fft, x.device, adjoint, False)
    launch(
        kernels.analyze, (blocks(size[0] * frames, ROWS) * blocks(table.shape[1], COLUMNS),),
        strided(x), table, spec, size, (n_fft, hop, frames), mask, ADJOINT=adjoint, **TILE,
    )  # fmt: skip


def overlap_add(
    spec: Tensor, n_fft: int, hop: int, inverse: bool, y: Tensor,
    gain: Tensor | None = None, total: Tensor | None = None, mask: Any = None,
) -> None:  # fmt: skip
    size, table = series_size(y), frame_transform(n_fft, y.device, inverse, True)
    hops = blocks(size[1] + (n_fft // 2 if inverse else 0), hop)
    launch(
        kernels.synthesize, (blocks(size[0] * hops, ROWS) * blocks(hop, COLUMNS),),
        spec.contiguous(), table, gain, strided(total), strided(y),
        size, (n_fft, hop, spec.shape[3]), hops, mask, INVERSE=inverse, **TILE,
    )  # fmt: skip


def synthesize_forward(
    spec: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, x: Tensor
) -> None:
    if not adjoint:
        return overlap_add(spec, n_fft, hop, True, x)
    margin = n_fft // 2
    padded = x.new_empty(x.shape[0], x.shape[2], length + 2 * margin).mT
    overlap_add(spec, n_fft, hop, False, padded)
    x.copy_(padded[:, margin:-margin])
    x[:, 1 : margin + 1] += padded[:, :margin].flip(1)
    x[:, -margin - 1 : -1] += padded[:, -margin:].flip(1)
