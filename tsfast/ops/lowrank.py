"""The per-bin matmul with a low-rank kernel for each channel."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.host.private import is_traced
from tsfast.ops.bins import allows_bfloat16, bin_matmul_primitive, check_kernel
from tsfast.ops.core.layout import as_complex, as_pairs, dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import primitive
from tsfast.ops.stft import check_spectrogram

_FEWEST_FORMED = 1 << 14  # below this, a second call from Python costs more than it saves
_FEWEST_SHARING = 8  # series of a channel, to repay writing its kernel out and reading it back


def _definition(spec: Tensor, mix: Tensor, basis: Tensor) -> Tensor:
    return as_pairs(reference.lowrank_bin_matmul(*map(as_complex, (spec, mix, basis))))


@primitive(_definition)
def lowrank_bin_matmul_primitive(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool
) -> Tensor:
    return dense_like(spec)


def _formed(mix: Tensor, basis: Tensor) -> Tensor:
    return as_pairs(as_complex(mix) @ as_complex(basis.unflatten(1, (-1, 2)))).flatten(1)


@primitive(_formed)
def form_kernels(mix: Tensor, basis: Tensor, bfloat16: bool) -> Tensor:
    """C++ only. `mix · basis`, with each kernel flattened."""
    return basis.new_empty(mix.shape[0], basis.shape[1], dtype=torch.float32)


def is_bound_by_launches(batch: int, channels: int, bins: int, frames: int, rank: int) -> bool:
    """Whether the CUDA kernel's one launch ends before two of Triton's could."""
    return frames <= 32 and batch + rank <= 16 and channels <= 16 and bins <= 33


def is_worth_forming(backend: str, batch: int, channels: int, bins: int, frames: int) -> bool:
    values, most = channels * bins * frames**2, 1 << 21  # 16 MB
    if backend == "cpu":
        pays = is_traced() or (batch >= _FEWEST_SHARING and values > _FEWEST_FORMED)
        return pays and values <= most  # a frozen plan, which is traced, forms them only once
    padded = channels * bins * max(frames, 16) ** 2  # as a dot sees it
    return padded <= most or frames <= 4 * batch


def on_pairs(spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool) -> Tensor:
    batch, channels, bins, frames, _ = spec.shape
    small = spec.is_cuda and is_bound_by_launches(batch, channels, bins, frames, len(basis))
    backend = select(spec, has_cuda_kernel=True, prefers_cuda=small)
    if backend in ("reference", "cuda") or not is_worth_forming(
        backend, batch, channels, bins, frames
    ):
        return lowrank_bin_matmul_primitive(backend, spec, mix, basis, real_edges, bfloat16)
    flat = basis.flatten(1)
    formed = form_kernels(backend, mix, flat, bfloat16) if backend == "cpu" else _formed(mix, flat)
    shape = 1, channels * bins, frames  # each bin of each channel has a matrix
    rows, matrices = spec.reshape(batch, *shape, 2), formed.view(*shape, frames, 2)
    return bin_matmul_primitive(backend, rows, matrices, None, False, bfloat16).view(spec.shape)


@planned(reference.lowrank_bin_matmul)
def lowrank_bin_matmul(spec: Tensor, mix: Tensor, basis: Tensor) -> Tensor:
    """`y[b, c, m, :] = spec[b, c, m, :] · Σ_i mix[c, i] · basis[i, m]`.

    Takes complex spec `[B, C, M, N]`, mix `[C, I]` and basis `[I, M, N, N]`. The `[C, M, N, N]`
    kernel and its gradient are formed whole only up to 16 MB, or on a GPU up to four times the size
    of spec.

    Examples:
        >>> spec = ops.stft(torch.randn(8, 96, 7), n_fft=16)  # 9 bins, 13 frames
        >>> mix = torch.randn(7, 2, dtype=torch.complex64)
        >>> basis = torch.randn(2, 9, 13, 13, dtype=torch.complex64)
        >>> ops.lowrank_bin_matmul(spec, mix, basis).shape
        torch.Size([8, 7, 9, 13])
    """
    check_spectrogram(spec)
    check_kernel("mix", mix, ("channels", "rank"), spec)
    check_kernel("basis", basis, ("rank", "bins", "frames", "frames"), spec)
    if mix.shape[1] != len(basis):
        raise ValueError(f"mix has rank {mix.shape[1]}, but basis has rank {len(basis)}")
    pairs = as_pairs(spec), as_pairs(mix), as_pairs(basis)
    return torch.view_as_complex(on_pairs(*pairs, False, allows_bfloat16(spec)))
