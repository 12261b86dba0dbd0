"""Launchers for the low-rank per-bin matmul."""

import torch
from torch import Tensor

from tsfast.backends import native


def kernels() -> native.Kernels:
    return native.open_library(native.library_path("cuda"))


def _stream(x: Tensor) -> int:
    return torch.cuda.current_stream(x.device).cuda_stream if x.is_cuda else 0


def _aligned(*pairs: Tensor) -> list[Tensor]:
    """The kernels read a pair in one load, and in a flat buffer it may lie at an odd offset."""
    return [x.clone() if x.data_ptr() % (2 * x.itemsize) else x for x in pairs]


def lowrank_bin_matmul_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool, y: Tensor
) -> None:
    kernels()["multiply"](*_aligned(spec, mix, basis), False, y, _stream(spec))


def lowrank_bin_matmul_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool,
    dy: Tensor, dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    stream = _stream(spec)
    spec, mix, basis, dy = _aligned(spec, mix, basis, dy.contiguous())
    if dspec is not None:
        kernels()["multiply"](dy, mix, basis, True, dspec, stream)
    if dbasis is not None:
        kernels()["basis_gradient"](spec, mix, basis, dy, dbasis, stream)
    if dmix is not None:
        per_bin = dmix.new_empty(spec.shape[2], *dmix.shape, dtype=torch.float32)
        kernels()["mix_gradient"](spec, mix, basis, dy, per_bin, stream)
        dmix.copy_(per_bin.sum(0))
