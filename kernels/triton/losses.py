"""Training losses. Each program leaves one partial sum, so the total needs no atomics.

A short frequency loss takes its DFT as a matmul with the table `roots`, `[L, 2]` cosines and
sines. A long one has a kernel after torch's FFT.
"""

from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .activation import tanh
from .fourier import roots_at
from .launch import blocks, dense, exact_precision, launch, warps_for
from .tables import roots_of_unity
from .tiles import (
    RUN,
    Series,
    Shape,
    as_series,
    block_of,
    launch_over_runs,
    load_matrix,
    load_run,
    load_steps,
    series_sizes,
    span,
    split_block,
    store_matrix,
    store_run,
    store_steps,
)

SERIES, COLUMNS, DEPTH = 32, 16, 16


@triton.jit(do_not_specialize=["count"])
def frequency_loss_spectrum_kernel(
    pred: Series, target: Series, roots: tl.tensor, partials: tl.tensor, unit_cos: tl.tensor,
    unit_sin: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor, alpha: float,
    PRECISION: tl.constexpr, SERIES: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Writes partial losses, or for backward each bin's direction times its multiplicity."""
    shape, bins = Shape(count, length, channels), length // 2 + 1
    series, f = split_block(bins, SERIES, COLUMNS)
    along_cos, squares = tl.zeros([SERIES, COLUMNS], tl.float32), tl.zeros([SERIES], tl.float32)
    along_sin = along_cos
    for start in range(0, length, DEPTH):
        t = span(start, DEPTH)
        error = load_steps(pred, series, t, shape) - load_steps(target, series, t, shape)
        cos, sin = roots_at(roots, t, f, length)
        along_cos = tl.dot(error, cos, along_cos, input_precision=PRECISION)
        along_sin = tl.dot(error, sin, along_sin, input_precision=PRECISION)
        squares += tl.sum(error * error, 1)
    modulus = tl.sqrt(along_cos * along_cos + along_sin * along_sin)
    factor = tl.where(f >= bins, 0.0, tl.where((f == 0) | (2 * f == length), alpha, 2 * alpha))
    if partials is not None:
        in_time = tl.where(tl.min(f) == 0, (1 - alpha) * tl.sum(squares), 0.0)
        tl.store(partials + tl.program_id(0), tl.sum(modulus * factor[None, :]) + in_time)
    else:
        scale = factor[None, :] / tl.where(modulus == 0, 1.0, modulus)
        store_matrix(unit_cos, series, f, count, bins, along_cos * scale)
        store_matrix(unit_sin, series, f, count, bins, along_sin * scale)


@triton.jit(do_not_specialize=["count"])
def frequency_loss_backward_kernel(
    pred: Series, target: Series, roots: tl.tensor, unit_cos: tl.tensor, unit_sin: tl.tensor,
    dloss: tl.tensor, dpred: Series, dtarget: Series, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, alpha: float, share: float,
    PRECISION: tl.constexpr, SERIES: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    shape, bins = Shape(count, length, channels), length // 2 + 1
    series, t = split_block(length, SERIES, COLUMNS)
    grad = tl.zeros([SERIES, COLUMNS], tl.float32)
    for start in range(0, bins, DEPTH):
        f = span(start, DEPTH)
        cos, sin = roots_at(roots, f, t, length)
        along = load_matrix(unit_cos, series, f, count, bins)
        grad = tl.dot(along, cos, grad, input_precision=PRECISION)
        along = load_matrix(unit_sin, series, f, count, bins)
        grad = tl.dot(along, sin, grad, input_precision=PRECISION)
    error = load_steps(pred, series, t, shape) - load_steps(target, series, t, shape)
    grad = (grad + 2 * (1 - alpha) * error) * (tl.load(dloss) * share)
    if dpred is not None:
        store_steps(dpred, series, t, shape, grad)
    if dtarget is not None:
        store_steps(dtarget, series, t, shape, -grad)


@triton.jit(do_not_specialize=["count"])
def spectrum_loss_kernel(
    spectrum: tl.tensor, partials: tl.tensor, dloss: tl.tensor, dspectrum: tl.tensor,
    count: tl.tensor, length: tl.tensor, alpha: float, share: float, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """From the `count` floats of the error's real FFT, partial losses or the gradient's FFT.

    By Parseval's theorem the squared error needs no other pass.
    """
    pairs = tl.reshape(load_run(spectrum, count, BLOCK), [BLOCK // 2, 2])
    modulus = tl.sqrt(tl.sum(pairs * pairs, 1))
    if dloss is None:
        f = block_of(0, BLOCK // 2) % (length // 2 + 1)
        each = modulus * (alpha + (1 - alpha) / length * modulus)
        repeats = tl.where((f == 0) | (2 * f == length), 1.0, 2.0)
        tl.store(partials + tl.program_id(0), tl.sum(each * repeats) * share)
    else:
        scale = alpha / tl.where(modulus == 0, 1.0, modulus) + 2 * (1 - alpha) / length
        scale *= tl.load(dloss) * share
        store_run(dspectrum, count, tl.reshape(pairs * scale[:, None], [BLOCK]), BLOCK)


@triton.jit(do_not_specialize=["count"])
def mixture_loss_kernel(
    pred: tl.tensor, target: tl.tensor, partials: tl.tensor, dloss: tl.tensor,
    dpred: tl.tensor, dtarget: tl.tensor, count: tl.tensor, share: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes partial losses, or given dloss the gradients."""
    error = load_run(pred, count, BLOCK) - load_run(target, count, BLOCK)
    size = tl.abs(error)
    decay = tl.exp(-2 * size)
    linear, quadratic = tanh(size), 2 * decay / (1 + decay)  # 1 - tanh, without cancellation
    if dloss is None:
        tl.store(partials + tl.program_id(0), tl.sum((linear + quadratic * size) * size))
    else:
        derivative = linear + quadratic * size * (2 + (1 + linear) * (1 - size))
        grad = tl.where(error < 0, -derivative, derivative) * (tl.load(dloss) * share)
        if dpred is not None:
            store_run(dpred, count, grad, BLOCK)
        if dtarget is not None:
            store_run(dtarget, count, -grad, BLOCK)


def _tiles(pred: Tensor, columns: int) -> int:
    return blocks(pred.shape[0] * pred.shape[2], SERIES) * blocks(columns, COLUMNS)


def _by_dots(kernel: Any, columns: int, pred: Tensor, target: Tensor, **arguments: Any) -> None:
    launch(
        kernel, (_tiles(pred, columns),), pred=as_series(pred), target=as_series(target),
        roots=roots_of_unity(pred.shape[1], pred.device), **series_sizes(pred), **arguments,
        PRECISION=exact_precision(), SERIES=SERIES, COLUMNS=COLUMNS, DEPTH=DEPTH,
        num_warps=warps_for(SERIES, COLUMNS),
    )  # fmt: skip


def frequency_loss_forward(pred: Tensor, target: Tensor, alpha: float, loss: Tensor) -> None:
    bins = pred.shape[1] // 2 + 1
    partials = pred.new_empty(_tiles(pred, bins), dtype=torch.float32)
    _by_dots(frequency_loss_spectrum_kernel, bins, pred, target, partials=partials, alpha=alpha)
    torch.div(partials.sum(), pred.numel(), out=loss)


def frequency_loss_backward(
    pred: Tensor, target: Tensor, alpha: float, dloss: Tensor,
    dpred: Tensor | None, dtarget: Tensor | None,
) -> None:  # fmt: skip
    (batch, length, channels), bins = pred.shape, pred.shape[1] // 2 + 1
    units = {
        name: pred.new_empty(batch * channels, bins, dtype=torch.float32)
        for name in ("unit_cos", "unit_sin")
    }
    _by_dots(frequency_loss_spectrum_kernel, bins, pred, target, **units, alpha=alpha)
    _by_dots(
        frequency_loss_backward_kernel, length, pred, target, **units, alpha=alpha, dloss=dloss,
        dpred=as_series(dpred), dtarget=as_series(dtarget), share=1 / max(pred.numel(), 1),
    )  # fmt: skip


def _over_spectrum(spectrum: Tensor, pred: Tensor, **arguments: Any) -> None:
    launch_over_runs(
        spectrum_loss_kernel, spectrum.numel(), spectrum=dense(spectrum), length=pred.shape[1],
        share=1 / pred.numel(), **arguments,
    )  # fmt: skip


def spectrum_loss_forward(
    pred: Tensor, target: Tensor, alpha: float, loss: Tensor, spectrum: Tensor
) -> None:
    batch, length, channels = pred.shape
    error = torch.sub(pred.mT, target.mT, out=pred.new_empty(batch, channels, length))
    torch.fft.rfft(error, out=torch.view_as_complex(spectrum))
    partials = pred.new_empty(blocks(spectrum.numel(), RUN))
    _over_spectrum(spectrum, pred, alpha=alpha, partials=partials)
    torch.sum(partials, 0, out=loss)


def spectrum_loss_backward(
    pred: Tensor, target: Tensor, alpha: float, spectrum: Tensor, dloss: Tensor,
    dpred: Tensor | None, dtarget: Tensor | None,
) -> None:  # fmt: skip
    dspectrum = spectrum.new_empty(spectrum.shape)
    _over_spectrum(spectrum, pred, alpha=alpha, dloss=dloss, dspectrum=dspectrum)
    direct = dpred.mT if dpred is not None and dpred.mT.is_contiguous() else None
    grad = torch.fft.irfft(
        torch.view_as_complex(dspectrum), pred.shape[1], norm="forward", out=direct
    ).mT
    if dpred is not None and direct is None:
        dpred.copy_(grad)
    if dtarget is not None:
        torch.neg(grad, out=dtarget)


def mixture_loss_forward(pred: Tensor, target: Tensor, loss: Tensor) -> None:
    partials = pred.new_empty(blocks(pred.numel(), RUN), dtype=torch.float32)
    launch_over_runs(
        mixture_loss_kernel, pred.numel(), pred=dense(pred), target=dense(target), partials=partials
    )
    torch.div(partials.sum(), pred.numel(), out=loss)


def mixture_loss_backward(
    pred: Tensor, target: Tensor, dloss: Tensor, dpred: Tensor | None, dtarget: Tensor | None
) -> None:
    launch_over_runs(
        mixture_loss_kernel, pred.numel(), pred=dense(pred), target=dense(target), dloss=dloss,
        dpred=dpred, dtarget=dtarget, share=1 / max(pred.numel(), 1),
    )  # fmt: skip
