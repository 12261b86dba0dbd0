"""Training losses. Each program leaves one partial sum, so the total needs no atomics.

The frequency loss is one kernel after torch's FFT.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .activation import tanh
from .launch import blocks
from .spectral import multiplicity
from .sums import floats, sum_into
from .tiles import RUN, launch_over_runs, load_run, own_block, store_run


@triton.jit(do_not_specialize=["count"])
def spectrum_loss_kernel(
    spectrum: tl.tensor, partials: tl.tensor, dloss: tl.tensor, dspectrum: tl.tensor,
    count: tl.tensor, length: tl.tensor, alpha: float, share: float,
) -> None:  # fmt: skip
    """From the `count` floats of the error's real FFT, partial losses or the gradient's FFT.

    By Parseval's theorem the squared error needs no other pass.
    """
    pairs = tl.reshape(load_run(spectrum, count), [RUN // 2, 2])
    modulus = tl.sqrt(tl.sum(pairs * pairs, 1))
    if dloss is None:
        repeats = multiplicity(own_block(0, RUN // 2) % (length // 2 + 1), length)
        each = modulus * (alpha + (1 - alpha) / length * modulus)
        tl.store(partials + tl.program_id(0), tl.sum(each * repeats) * share)
    else:
        scale = alpha / tl.where(modulus == 0, 1.0, modulus) + 2 * (1 - alpha) / length
        scale *= tl.load(dloss).to(tl.float32) * share
        store_run(dspectrum, count, tl.reshape(pairs * scale[:, None], [RUN]))


@triton.jit(do_not_specialize=["count"])
def mixture_loss_kernel(
    pred: tl.tensor, target: tl.tensor, partials: tl.tensor, dloss: tl.tensor,
    dpred: tl.tensor, dtarget: tl.tensor, count: tl.tensor, share: tl.tensor,
) -> None:  # fmt: skip
    """Writes partial losses, or given dloss the gradients."""
    error = load_run(pred, count) - load_run(target, count)
    size = tl.abs(error)
    decay = tl.exp(-2 * size)
    linear, quadratic = tanh(size), 2 * decay / (1 + decay)  # 1 - tanh, without cancellation
    if dloss is None:
        tl.store(partials + tl.program_id(0), tl.sum((linear + quadratic * size) * size))
    else:
        derivative = linear + quadratic * size * (2 + (1 + linear) * (1 - size))
        scale = tl.load(dloss).to(tl.float32) * share
        grad = tl.where(error < 0, -derivative, derivative) * scale
        store_run(dpred, count, grad)
        store_run(dtarget, count, -grad)


def spectrum_loss_forward(
    pred: Tensor, target: Tensor, alpha: float, loss: Tensor, spectrum: Tensor
) -> None:
    if not pred.numel():  # torch's FFT refuses an empty batch
        loss.fill_(torch.nan)
        return
    error = floats(pred, *pred.mT.shape)
    is_wide = torch.float32 in (pred.dtype, target.dtype)  # else torch would round the difference
    torch.sub(pred.mT if is_wide else error.copy_(pred.mT), target.mT, out=error)
    torch.fft.rfft(error, out=torch.view_as_complex(spectrum))
    partials = floats(pred, blocks(spectrum.numel(), RUN))
    launch_over_runs(
        spectrum_loss_kernel, spectrum.numel(), spectrum=spectrum, partials=partials,
        length=pred.shape[1], alpha=alpha, share=1 / pred.numel(),
    )  # fmt: skip
    sum_into(loss, partials)


def spectrum_loss_backward(
    pred: Tensor, target: Tensor, alpha: float, spectrum: Tensor, dloss: Tensor,
    dpred: Tensor | None, dtarget: Tensor | None,
) -> None:  # fmt: skip
    if not pred.numel():
        return
    dspectrum = spectrum.new_empty(spectrum.shape)
    launch_over_runs(
        spectrum_loss_kernel, spectrum.numel(), spectrum=spectrum, dloss=dloss, dspectrum=dspectrum,
        length=pred.shape[1], alpha=alpha, share=1 / pred.numel(),
    )  # fmt: skip
    grad = torch.fft.irfft(torch.view_as_complex(dspectrum), pred.shape[1], norm="forward").mT
    if dpred is not None:
        dpred.copy_(grad)
    if dtarget is not None:
        torch.mul(grad, -1, out=dtarget)


def mixture_loss_forward(pred: Tensor, target: Tensor, loss: Tensor) -> None:
    partials = floats(pred, blocks(pred.numel(), RUN))
    launch_over_runs(mixture_loss_kernel, pred.numel(), pred=pred, target=target, partials=partials)
    torch.div(partials.sum(), pred.numel(), out=loss)


def mixture_loss_backward(
    pred: Tensor, target: Tensor, dloss: Tensor, dpred: Tensor | None, dtarget: Tensor | None
) -> None:
    launch_over_runs(
        mixture_loss_kernel, pred.numel(), pred=pred, target=target, dloss=dloss, dpred=dpred,
        dtarget=dtarget, share=1 / max(pred.numel(), 1),
    )  # fmt: skip
