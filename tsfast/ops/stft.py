"""The short-time Fourier transform: rectangular window, centred with reflection, unnormalised."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.layout import as_complex, as_pairs, time_last
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Linear, primitive
from tsfast.reference.precision import widen


def _plain_stft(x: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool) -> Tensor:
    x = widen(x)
    if not adjoint:
        return as_pairs(reference.stft(x, n_fft, hop))
    origin = x.new_zeros(x.shape[0], x.shape[2], n_fft // 2 + 1, frames, 2)
    return torch.func.vjp(lambda s: _plain_istft(s, n_fft, hop, length, False), origin)[1](x)[0]


def _plain_istft(spec: Tensor, n_fft: int, hop: int, length: int, adjoint: bool) -> Tensor:
    if not adjoint:
        return reference.istft(as_complex(spec), n_fft, hop, length)
    origin = spec.new_zeros(spec.shape[0], length, spec.shape[1])
    return torch.func.vjp(lambda x: as_pairs(reference.stft(x, n_fft, hop)), origin)[1](spec)[0]


# Each of the two is the other's backward. With `adjoint`, `stft_primitive` is the adjoint of the
# inverse STFT in place of the STFT, and `_istft` the adjoint of the STFT in place of its inverse.
@primitive(_plain_stft, adjoint=lambda *args: _istft(*args[:-1], not args[-1]))  # type: ignore[has-type]
def stft_primitive(
    x: Linear[Tensor], n_fft: int, hop: int, frames: int, length: int, adjoint: bool
) -> Tensor:
    return x.new_empty(x.shape[0], x.shape[2], n_fft // 2 + 1, frames, 2, dtype=torch.float32)


@primitive(_plain_istft, adjoint=lambda *args: stft_primitive(*args[:-1], not args[-1]))
def _istft(
    spec: Linear[Tensor], n_fft: int, hop: int, frames: int, length: int, adjoint: bool
) -> Tensor:
    return time_last(spec, spec.shape[0], length, spec.shape[1])


def hop_for(n_fft: int, hop: int | None) -> int:
    checks.positive(n_fft=n_fft)
    if n_fft < 2:
        raise ValueError(f"n_fft must be at least 2, got {n_fft}")
    if hop is None:
        return n_fft // 2
    checks.positive(hop=hop)
    return hop


def frame_count(length: int, n_fft: int, hop: int) -> int:
    if length <= n_fft // 2:
        raise ValueError(
            f"n_fft {n_fft} reflects {n_fft // 2} steps, so it needs a longer series than {length}"
        )
    return (length - n_fft % 2) // hop + 1


def check_invertible(frames: int, length: int, n_fft: int, hop: int) -> None:
    if hop > n_fft:
        raise ValueError(f"the STFT cannot be inverted: hop {hop} skips steps at n_fft {n_fft}")
    covered = (frames - 1) * hop + n_fft - n_fft // 2
    if not 0 < length <= covered:
        raise ValueError(
            f"the STFT cannot be inverted at length {length}: {frames} frames of n_fft {n_fft} "
            f"and hop {hop} cover {covered} steps"
        )


def check_spectrogram(spec: Tensor, n_fft: int | None = None) -> None:
    checks.complex_("spec", spec, ["batch", "channels", "bins", "frames"])
    if 0 in spec.shape[1:]:
        raise ValueError(f"spec needs a channel, a bin and a frame, got {list(spec.shape)}")
    if n_fft and spec.shape[2] != n_fft // 2 + 1:
        raise ValueError(f"spec has {spec.shape[2]} bins, but n_fft {n_fft} gives {n_fft // 2 + 1}")


@planned(reference.stft)
def stft(x: Tensor, n_fft: int, hop: int | None = None) -> Tensor:
    """`torch.stft` of each series in x `[B, L, C]`; hop defaults to `n_fft // 2`.

    Returns complex `[B, C, n_fft // 2 + 1, L // hop + 1]`; complex64 for half-precision input.

    Examples:
        >>> ops.stft(torch.randn(8, 96, 7), n_fft=16).shape
        torch.Size([8, 7, 9, 13])
    """
    checks.series("x", x)
    hop, length = hop_for(n_fft, hop), x.shape[1]
    frames = frame_count(length, n_fft, hop)
    return torch.view_as_complex(stft_primitive(select(x), x, n_fft, hop, frames, length, False))


@planned(reference.istft)
def istft(spec: Tensor, n_fft: int, hop: int | None = None, length: int | None = None) -> Tensor:
    """`torch.istft`: from complex `[B, C, bins, frames]` to `[B, length, C]`.

    The length defaults to torch's, `hop · (frames - 1)`. One that the frames do not cover is an
    error, where torch would pad with zeros.
    """
    hop = hop_for(n_fft, hop)
    check_spectrogram(spec, n_fft)
    frames = spec.shape[3]
    length = hop * (frames - 1) + n_fft % 2 if length is None else length
    check_invertible(frames, length, n_fft, hop)
    return _istft(select(spec), as_pairs(spec), n_fft, hop, frames, length, False)
