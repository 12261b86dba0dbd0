"""The per-bin product with a low-rank kernel for each channel."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.bins import bin_product, check_kernel
from tsfast.ops.layout import as_complex, as_pairs, dense_like
from tsfast.ops.primitive import primitive
from tsfast.ops.stft import check_spectrogram


@primitive(lambda *inputs: as_pairs(reference.lowrank_bin_matmul(*map(as_complex, inputs[:3]))))
def lowrank_product(spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool) -> Tensor:
    return dense_like(spec)


def is_bound_by_launches(batch: int, channels: int, bins: int, frames: int, rank: int) -> bool:
    """Whether the CUDA kernel's one launch ends before two of Triton's could."""
    return frames <= 32 and batch + rank <= 16 and channels <= 16 and bins <= 33


def is_worth_forming(batch: int, channels: int, bins: int, frames: int) -> bool:
    """Whether the kernel takes at most 16 MB, or four times the spectrogram's memory."""
    return channels * bins * frames**2 <= 1 << 21 or frames <= 4 * batch


def backend_for(spec: Tensor, rank: int) -> str:
    """spec may be complex, or pairs."""
    small = spec.is_cuda and is_bound_by_launches(*spec.shape[:4], rank)  # type: ignore[call-arg]
    return select(spec, has_cuda_kernel=True, prefers_cuda=small)


def on_pairs(backend: str, spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool) -> Tensor:
    batch, channels, bins, frames, _ = spec.shape
    if backend == "reference":
        return lowrank_product.definition(spec, mix, basis)
    if backend != "triton" or not is_worth_forming(batch, channels, bins, frames):
        return lowrank_product(backend, spec, mix, basis, real_edges)
    formed = as_pairs(as_complex(mix) @ as_complex(basis).flatten(1))
    shape = 1, channels * bins, frames  # each bin of each channel has a matrix
    rows = spec.reshape(batch, *shape, 2)
    return bin_product(backend, rows, formed.view(*shape, frames, 2), None, False).view(spec.shape)


def lowrank_bin_matmul(spec: Tensor, mix: Tensor, basis: Tensor) -> Tensor:
    """`y[b, c, m, :] = spec[b, c, m, :] · Σ_i mix[c, i] · basis[i, m]`.

    Takes complex spec `[B, C, M, N]`, mix `[C, I]` and basis `[I, M, N, N]`. The `[C, M, N, N]`
    kernel and its gradient are never formed whole on a CPU, nor on a GPU where they would pass
    both 16 MB and four times the size of spec.
    """
    check_spectrogram(spec)
    check_kernel("mix", mix, ("channels", "rank"), spec)
    check_kernel("basis", basis, ("rank", "bins", "frames", "frames"), spec)
    if mix.shape[1] != len(basis):
        raise ValueError(f"mix has rank {mix.shape[1]}, but basis has rank {len(basis)}")
    backend = backend_for(spec, len(basis))
    if backend == "reference":
        return reference.lowrank_bin_matmul(spec, mix, basis)
    y = on_pairs(backend, as_pairs(spec), as_pairs(mix), as_pairs(basis), False)
    return torch.view_as_complex(y)
