"""Training losses. Each program leaves one partial sum, so the total needs no atomics.

A short frequency loss takes its DFT as a matmul with the table `roots`, `[L, 2]` cosines and
sines. A long one has a kernel after torch's FFT.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import BLOCK
from .launch import (
    blocks,
    dense,
    exact_precision,
    launch,
    series_size,
    strided,
)
from .tables import roots_of_unity
from .tiles import (
    block_of,
    kernel,
    load_matrix,
    load_steps,
    span,
    split_block,
    store_matrix,
    store_steps,
    tanh,
)


@triton.jit
def dft_block(roots: tl.tensor, a: tl.tensor, b: tl.tensor, length: tl.tensor) -> tl.tuple:
    """cos and sin of 2π·a·b / length, `[a, b]`."""
    at = roots + (a[:, None] * b[None, :] % length).to(tl.int32) * 2
    return tl.load(at), tl.load(at + 1)


@kernel
def frequency_loss_spectrum_kernel(
    pred: tl.tuple, target: tl.tuple, roots: tl.tensor, partials: tl.tensor,
    unit_cos: tl.tensor, unit_sin: tl.tensor, size: tl.tuple, alpha: float,
    leading: tl.tensor,
    PRECISION: tl.constexpr, SERIES: tl.constexpr, BINS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Writes partial losses, or for backward each bin's direction times its multiplicity."""
    size = (leading, size[1], size[2])
    length = size[1]
    bins = length // 2 + 1
    series, f = split_block(bins, SERIES, BINS)
    along_cos, along_sin = (
        tl.zeros([SERIES, BINS], tl.float32),
        tl.zeros([SERIES, BINS], tl.float32),
    )
    squares = tl.zeros([SERIES], tl.float32)
    for start in range(0, length, DEPTH):
        t = span(start, DEPTH)
        error = load_steps(pred, series, t, size) - load_steps(target, series, t, size)
        cos, sin = dft_block(roots, t, f, length)
        along_cos = tl.dot(error, cos, along_cos, input_precision=PRECISION)
        along_sin = tl.dot(error, sin, along_sin, input_precision=PRECISION)
        squares += tl.sum(error * error, 1)
    modulus = tl.sqrt(along_cos * along_cos + along_sin * along_sin)
    count = tl.where(f >= bins, 0.0, tl.where((f == 0) | (2 * f == length), alpha, 2 * alpha))
    if partials is not None:
        in_time = tl.where(tl.min(f) == 0, (1 - alpha) * tl.sum(squares), 0.0)
        tl.store(partials + tl.program_id(0), tl.sum(modulus * count[None, :]) + in_time)
    else:
        scale = count[None, :] / tl.where(modulus == 0, 1.0, modulus)
        store_matrix(unit_cos, series, f, size[0], bins, along_cos * scale)
        store_matrix(unit_sin, series, f, size[0], bins, along_sin * scale)


@kernel
def frequency_loss_backward_kernel(
    pred: tl.tuple, target: tl.tuple, roots: tl.tensor, unit_cos: tl.tensor, unit_sin: tl.tensor,
    dloss: tl.tensor, dpred: tl.tuple, dtarget: tl.tuple, size: tl.tuple, alpha: float,
    share: float,
    leading: tl.tensor,
    PRECISION: tl.constexpr, SERIES: tl.constexpr, STEPS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    length = size[1]
    bins = length // 2 + 1
    series, t = split_block(length, SERIES, STEPS)
    grad = tl.zeros([SERIES, STEPS], tl.float32)
    for start in range(0, bins, DEPTH):
        f = span(start, DEPTH)
        cos, sin = dft_block(roots, f, t, length)
        along = load_matrix(unit_cos, series, f, size[0], bins)
        grad = tl.dot(along, cos, grad, input_precision=PRECISION)
        along = load_matrix(unit_sin, series, f, size[0], bins)
        grad = tl.dot(along, sin, grad, input_precision=PRECISION)
    error = load_steps(pred, series, t, size) - load_steps(target, series, t, size)
    grad = (grad + 2 * (1 - alpha) * error) * (tl.load(dloss) * share)
    if dpred is not None:
        store_steps(dpred, series, t, size, grad)
    if dtarget is not None:
        store_steps(dtarget, series, t, size, -grad)


@kernel
def mixture_loss_kernel(
    pred: tl.tensor, target: tl.tensor, partials: tl.tensor, dloss: tl.tensor,
    dpred: tl.tensor, dtarget: tl.tensor, count: tl.tensor, share: float, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes partial losses, or given dloss the gradients."""
    i = block_of(0, BLOCK)
    error = tl.load(pred + i, i < count, 0.0) - tl.load(target + i, i < count, 0.0)
    size = tl.abs(error)
    decay = tl.exp(-2 * size)
    linear, quadratic = tanh(size), 2 * decay / (1 + decay)  # 1 - tanh, without cancellation
    if dloss is None:
        tl.store(partials + tl.program_id(0), tl.sum((linear + quadratic * size) * size))
    else:
        slope = linear + quadratic * size * (2 + (1 + linear) * (1 - size))
        grad = tl.where(error < 0, -slope, slope) * (tl.load(dloss) * share)
        if dpred is not None:
            tl.store(dpred + i, grad, i < count)
        if dtarget is not None:
            tl.store(dtarget + i, -grad, i < count)


@kernel
def spectrum_loss_kernel(
    spectrum: tl.tensor, dloss: tl.tensor, result: tl.tensor, count: tl.tensor,
    length: tl.tensor, alpha: float, share: float, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """From the error's real FFT, partial losses, or given dloss the FFT of the gradient.

    By Parseval's theorem the squared error needs no other pass.
    """
    i = block_of(0, BLOCK)
    re, im = (
        tl.load(spectrum + 2 * i, i < count, 0.0),
        tl.load(spectrum + 2 * i + 1, i < count, 0.0),
    )
    f, modulus = i % (length // 2 + 1), tl.sqrt(re * re + im * im)
    if dloss is None:
        each = modulus * (alpha + (1 - alpha) / length * modulus)
        repeats = tl.where((f == 0) | (2 * f == length), 1.0, 2.0)
        tl.store(result + tl.program_id(0), tl.sum(each * repeats) * share)
    else:
        scale = alpha / tl.where(modulus == 0, 1.0, modulus) + 2 * (1 - alpha) / length
        scale *= tl.load(dloss) * share
        tl.store(result + 2 * i, re * scale, i < count)
        tl.store(result + 2 * i + 1, im * scale, i < count)


SERIES, COLUMNS, DEPTH = 32, 16, 16


def _spectrum_programs(pred: Tensor) -> int:
    series, length, _ = series_size(pred)
    return blocks(series, SERIES) * blocks(length // 2 + 1, COLUMNS)


def _error_spectrum(
    pred: Tensor, target: Tensor, roots: Tensor, alpha: float, *outputs: Tensor | None
) -> None:
    launch(
        frequency_loss_spectrum_kernel, (_spectrum_programs(pred),), strided(pred),
        strided(target), roots,
        *outputs, series_size(pred), alpha, SERIES=SERIES, BINS=COLUMNS, DEPTH=DEPTH,
        PRECISION=exact_precision(),
    )  # fmt: skip


def _over_spectrum(spectrum: Tensor, like: Tensor, alpha: float, *others: Tensor | None) -> None:
    count = spectrum.numel() // 2
    launch(
        spectrum_loss_kernel, (blocks(count, BLOCK),), dense(spectrum), *others, count,
        like.shape[1], alpha, 1 / like.numel(), BLOCK=BLOCK,
    )  # fmt: skip


def spectrum_loss_forward(
    pred: Tensor, target: Tensor, alpha: float, loss: Tensor, spectrum: Tensor
) -> None:
    batch, length, channels = pred.shape
    error = torch.sub(pred.mT, target.mT, out=pred.new_empty(batch, channels, length))
    torch.fft.rfft(error, out=torch.view_as_complex(spectrum))
    partials = pred.new_empty(blocks(spectrum.numel() // 2, BLOCK))
    _over_spectrum(spectrum, pred, alpha, None, partials)
    torch.sum(partials, 0, out=loss)


def spectrum_loss_backward(
    pred: Tensor, target: Tensor, alpha: float, spectrum: Tensor, dloss: Tensor,
    dpred: Tensor | None, dtarget: Tensor | None,
) -> None:  # fmt: skip
    _over_spectrum(spectrum, pred, alpha, dloss, back := spectrum.new_empty(spectrum.shape))
    direct = dpred.mT if dpred is not None and dpred.mT.is_contiguous() else None
    grad = torch.fft.irfft(
        torch.view_as_complex(back), pred.shape[1], norm="forward", out=direct
    ).mT
    if dpred is not None and direct is None:
        dpred.copy_(grad)
    if dtarget is not None:
        torch.neg(grad, out=dtarget)


def frequency_loss_forward(pred: Tensor, target: Tensor, alpha: float, loss: Tensor) -> None:
    partials = pred.new_empty(_spectrum_programs(pred))
    roots = roots_of_unity(pred.shape[1], pred.device)
    _error_spectrum(pred, target, roots, alpha, partials, None, None)
    loss.copy_(partials.sum() / pred.numel())


def frequency_loss_backward(
    pred: Tensor, target: Tensor, alpha: float, dloss: Tensor,
    dpred: Tensor | None, dtarget: Tensor | None,
) -> None:  # fmt: skip
    series, length, _ = size = series_size(pred)
    roots = roots_of_unity(length, pred.device)
    units = [pred.new_empty(series, length // 2 + 1) for _ in range(2)]
    _error_spectrum(pred, target, roots, alpha, None, *units)
    launch(
        frequency_loss_backward_kernel, (blocks(series, SERIES) * blocks(length, COLUMNS),),
        strided(pred), strided(target), roots, *units, dloss, strided(dpred), strided(dtarget),
        size, alpha, 1 / max(pred.numel(), 1), SERIES=SERIES, STEPS=COLUMNS, DEPTH=DEPTH,
        PRECISION=exact_precision(),
    )  # fmt: skip


def _mixture(pred: Tensor, target: Tensor, *others: Tensor | None) -> None:
    count = pred.numel()
    args = dense(pred), dense(target), *others, count, 1 / max(count, 1)
    launch(mixture_loss_kernel, (blocks(count, BLOCK),), *args, BLOCK=BLOCK)


def mixture_loss_forward(pred: Tensor, target: Tensor, loss: Tensor) -> None:
    partials = pred.new_empty(blocks(pred.numel(), BLOCK))
    _mixture(pred, target, partials, None, None, None)
    loss.copy_(partials.sum() / pred.numel())


def mixture_loss_backward(
    pred: Tensor, target: Tensor, dloss: Tensor, dpred: Tensor | None, dtarget: Tensor | None
) -> None:
    _mixture(pred, target, None, dloss, dpred, dtarget)
