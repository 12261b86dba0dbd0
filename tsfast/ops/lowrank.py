"""The per-bin product with a low-rank kernel for each channel."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.bins import check_kernel
from tsfast.ops.layout import as_complex, as_pairs, dense_like
from tsfast.ops.primitive import primitive
from tsfast.ops.stft import check_spectrogram


@primitive(lambda *inputs: as_pairs(reference.lowrank_bin_matmul(*map(as_complex, inputs[:3]))))
def lowrank_product(spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool) -> Tensor:
    return dense_like(spec)


def lowrank_bin_matmul(spec: Tensor, mix: Tensor, basis: Tensor) -> Tensor:
    """`y[b, c, m, :] = spec[b, c, m, :] · Σ_i mix[c, i] · basis[i, m]`.

    Takes complex spec `[B, C, M, N]`, mix `[C, I]` and basis `[I, M, N, N]`. The `[C, M, N, N]`
    kernel and its gradient are formed in pieces of at most 16 MB.
    """
    check_spectrogram(spec)
    check_kernel("mix", mix, ("channels", "rank"), spec)
    check_kernel("basis", basis, ("rank", "bins", "frames", "frames"), spec)
    if mix.shape[1] != len(basis):
        raise ValueError(f"mix has rank {mix.shape[1]}, but basis has rank {len(basis)}")
    backend = select(spec, has_cuda_kernel=True)
    if backend == "reference":
        return reference.lowrank_bin_matmul(spec, mix, basis)
    y = lowrank_product(backend, as_pairs(spec), as_pairs(mix), as_pairs(basis), False)
    return torch.view_as_complex(y)
