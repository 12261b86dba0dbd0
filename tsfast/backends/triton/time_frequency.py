"""Launchers for what follows the kernel in TFDNet's encoder."""

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.backends.triton.stft import COLUMNS, ROWS, TILE, analyze_forward, overlap_add
from tsfast.kernels import time_frequency as kernels


def _mix_bins(
    spec: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    gain: Tensor | None,
    dz: Tensor | None,
    result: Tensor,
) -> Tensor:
    count, parts, frames = spec.shape[0] * spec.shape[1], 2 * len(weight), spec.shape[3]
    along_gain = spec.new_empty(blocks(count * frames, ROWS) * blocks(parts, COLUMNS))
    launch(
        kernels.mix_bins, (len(along_gain),), dense(spec), dense(weight), dense(bias), gain, dz,
        result, along_gain, count, parts, frames, **TILE,
    )  # fmt: skip
    return along_gain


def blend_forward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: Tensor | None, n_fft: int, hop: int, length: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    z = spec.new_empty(spec.shape)
    _mix_bins(spec, weight, bias, None, None, z)
    overlap_add(z, n_fft, hop, True, y, gain, total, mask(p, seed))


def blend_backward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: None, n_fft: int, hop: int, length: int, p: float, dy: Tensor,
    dspec: Tensor | None, dweight: Tensor | None, dbias: Tensor | None, dgain: Tensor | None,
) -> None:  # fmt: skip
    dz, dhidden = spec.new_empty(spec.shape), spec.new_empty(spec.shape)
    analyze_forward(dy, n_fft, hop, spec.shape[3], length, True, dz, mask(p, seed))
    along_gain = _mix_bins(spec, weight, bias, gain, dz, dhidden)
    if dgain is not None:
        torch.sum(along_gain, 0, out=dgain)
    if dbias is not None:
        torch.sum(dhidden, (0, 1, 3), out=dbias[:, 0])
    if dweight is not None:
        q, dh = (torch.view_as_complex(x.contiguous()).flatten(0, 1) for x in (spec, dhidden))
        torch.sum(q.conj() @ dh.mT, 0, out=torch.view_as_complex(dweight))
    if dspec is not None:
        _mix_bins(dhidden, weight, None, gain, dz, dspec)
