"""Per-bin matmuls of a spectrogram with a shared kernel, or with several gated ones."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.backends.precision import operand_dtype
from tsfast.ops.core import checks
from tsfast.ops.core.layout import as_complex, as_pairs, dense_like
from tsfast.ops.core.planned import planned, shared
from tsfast.ops.core.primitive import primitive
from tsfast.ops.dropout import dropout
from tsfast.ops.stft import check_spectrogram


def _definition(spec: Tensor, weight: Tensor, gates: Tensor | None) -> Tensor:
    products = torch.stack([reference.bin_matmul(as_complex(spec), w) for w in as_complex(weight)])
    if gates is not None:
        products = products * gates.permute(2, 0, 1)[..., None, None]
    return as_pairs(products.sum(0))


@primitive(_definition)
def bin_matmul_primitive(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, bfloat16: bool
) -> Tensor:
    """weight is `[K, M, N, N, 2]`. With `real_edges`, the first and last bins of spec are real."""
    return dense_like(spec)


def allows_bfloat16(x: Tensor) -> bool:
    """Whether the real and imaginary planes of a complex matmul may be rounded to bfloat16."""
    return operand_dtype(x) is torch.bfloat16


def check_kernel(name: str, value: Tensor, axes: tuple[str, ...], spec: Tensor) -> None:
    """A complex tensor whose axes named "bins" and "frames" are as long as those of spec."""
    checks.complex_(name, value, axes, spec)
    wanted = {"bins": spec.shape[2], "frames": spec.shape[3], "channels": spec.shape[1]}
    for axis, size in zip(axes, value.shape, strict=True):
        if size != wanted.get(axis, size):
            raise ValueError(f"{name} has {size} {axis}, but spec has {wanted[axis]}")
        if size == 0:
            raise ValueError(f"{name} is empty along its {axis} axis")


def gate_values(spec: Tensor, gate: Tensor, p: float) -> Tensor:
    """`[B, C, K]`. The sum over bins and frames is one matmul, which the BLAS does well."""
    return dropout((spec.flatten(2) @ gate.flatten(1).T).abs().sigmoid(), p)


@planned(reference.bin_matmul)
def bin_matmul(spec: Tensor, weight: Tensor) -> Tensor:
    """`y[b, c, m] = spec[b, c, m] · weight[m]`, for complex `[B, C, M, N]` and `[M, N, N]`.

    Examples:
        >>> spec = ops.stft(torch.randn(8, 96, 7), n_fft=16)  # 9 bins, 13 frames
        >>> ops.bin_matmul(spec, torch.randn(9, 13, 13, dtype=torch.complex64)).shape
        torch.Size([8, 7, 9, 13])
    """
    check_spectrogram(spec)
    check_kernel("weight", weight, ("bins", "frames", "frames"), spec)
    backend = select(spec)
    if backend == "reference":
        return reference.bin_matmul(spec, weight)
    pairs = as_pairs(spec), as_pairs(weight)[None]
    y = bin_matmul_primitive(backend, *pairs, None, False, allows_bfloat16(spec))
    return torch.view_as_complex(y)


@planned(reference.gated_bin_matmul)
def gated_bin_matmul(spec: Tensor, weight: Tensor, gate: Tensor, p: float = 0.0) -> Tensor:
    """`Σ_k g_k · bin_matmul(spec, weight[k])` with `g_k = dropout(sigmoid|Σ spec · gate[k]|, p)`.

    Takes complex spec `[B, C, M, N]`, weight `[K, M, N, N]` and gate `[K, M, N]`.

    Examples:
        >>> spec = ops.stft(torch.randn(8, 96, 7), n_fft=16)  # 9 bins, 13 frames
        >>> weight = torch.randn(4, 9, 13, 13, dtype=torch.complex64)
        >>> gate = torch.randn(4, 9, 13, dtype=torch.complex64)
        >>> ops.gated_bin_matmul(spec, weight, gate).shape
        torch.Size([8, 7, 9, 13])
    """
    check_spectrogram(spec)
    check_kernel("weight", weight, ("kernels", "bins", "frames", "frames"), spec)
    check_kernel("gate", gate, ("kernels", "bins", "frames"), spec)
    if len(gate) != len(weight):
        raise ValueError(f"gate has {len(gate)} kernels, but weight has {len(weight)}")
    checks.fraction("p", p)
    backend = select(spec)
    if backend == "reference":
        return reference.gated_bin_matmul(spec, weight, gate, p)
    spec = shared(spec)
    inputs = as_pairs(spec), as_pairs(weight), gate_values(spec, gate, p)
    y = bin_matmul_primitive(backend, *inputs, False, allows_bfloat16(spec))
    return torch.view_as_complex(y)
