"""Training losses. Each program leaves one partial sum, so the total needs no atomics.

A short frequency loss takes its DFT as a matmul with the table `roots`, `[L, 2]` cosines and
sines. A long one has a kernel after torch's FFT.
"""

import triton
import triton.language as tl
from tsfast.kernels.tiles import (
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
def error_spectrum(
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
def frequency_loss_backward(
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
def mixture_loss(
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
def spectrum_loss(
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
