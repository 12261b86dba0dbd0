"""Launchers for the STFT and its inverse. kernels/spectrogram.py describes the layouts."""

import dataclasses
from typing import Any

from torch import Tensor

from tsfast.backends.triton.launch import blocks, exact_precision, launch, series_size, strided
from tsfast.backends.triton.tables import frame_transform
from tsfast.kernels import stft as kernels

ROWS, GROUP, COLUMNS = 16, 16, 32


@dataclasses.dataclass(frozen=True)
class Framing:
    """`planar` says in which layout the spectrograms are."""

    n_fft: int
    hop: int
    frames: int
    planar: bool = False

    @property
    def parts(self) -> int:
        return self.n_fft // 2 * 2 + 2

    def options(self) -> dict[str, Any]:
        sizes = {"N_FFT": self.n_fft, "HOP": self.hop, "COLUMNS": COLUMNS, "num_stages": 1}
        return {"PLANAR": self.planar, "PRECISION": exact_precision(), **sizes}


def column_tiles(series: int, frames: int) -> int:
    return blocks(series, GROUP) * (GROUP * 4 * blocks(frames, 4) // COLUMNS)


def analyze(
    x: Tensor, framing: Framing, spec: Tensor, adjoint: bool = False, mask: Any = None,
    gating: tuple[Tensor, ...] | None = None, forming: tuple[Any, ...] | None = None,
) -> None:  # fmt: skip
    size, table = series_size(x), frame_transform(framing.n_fft, x.device, adjoint, True)
    programs = size[0] * (1 if gating else blocks(framing.frames, COLUMNS))
    if forming:
        programs += blocks(size[2], ROWS) * blocks(forming[4], COLUMNS)
    gates = len(gating[0]) if gating else 1
    launch(
        kernels.analyze, (programs,), strided(x), table, (spec, framing.frames), gating, forming,
        size, mask, ADJOINT=adjoint, GATES=gates, PADDED=1 << (gates - 1).bit_length(),
        **framing.options(),
    )  # fmt: skip


def overlap_add(
    spec: Tensor, framing: Framing, y: Tensor, inverse: bool = True,
    layer: tuple[Tensor, Tensor] | None = None, gain: Tensor | None = None,
    total: Tensor | None = None, mask: Any = None,
) -> None:  # fmt: skip
    size, table = series_size(y), frame_transform(framing.n_fft, y.device, inverse, False)
    hops = blocks(size[1] + (framing.n_fft // 2 if inverse else 0), framing.hop)
    launch(
        kernels.synthesize, (column_tiles(size[0], hops), blocks(framing.hop, ROWS)),
        (spec.contiguous(), framing.frames), layer, table, gain, strided(total), strided(y), size,
        hops, mask, INVERSE=inverse, **framing.options(),
    )  # fmt: skip


def stft_backward(dspec: Tensor, framing: Framing, dx: Tensor) -> None:
    """The adjoint of the STFT: the padding's gradient is reflected back into the series."""
    (batch, length, channels), margin = dx.shape, framing.n_fft // 2
    padded = dx.new_empty(batch, channels, length + 2 * margin).mT
    overlap_add(dspec, framing, padded, inverse=False)
    dx.copy_(padded[:, margin:-margin])
    dx[:, 1 : margin + 1].add_(padded[:, :margin].flip(1))
    dx[:, -margin - 1 : -1].add_(padded[:, -margin:].flip(1))


def stft_forward(
    x: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, spec: Tensor
) -> None:
    analyze(x, Framing(n_fft, hop, frames), spec, adjoint)


def istft_forward(
    spec: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, x: Tensor
) -> None:
    (stft_backward if adjoint else overlap_add)(spec, Framing(n_fft, hop, frames), x)
