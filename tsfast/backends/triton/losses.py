"""Launchers for the losses."""

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import BLOCK
from tsfast.backends.triton.launch import (
    blocks,
    dense,
    exact_precision,
    launch,
    series_size,
    strided,
)
from tsfast.backends.triton.tables import roots_of_unity
from tsfast.kernels import losses as kernels

SERIES, COLUMNS, DEPTH = 32, 16, 16


def _spectrum_programs(pred: Tensor) -> int:
    series, length, _ = series_size(pred)
    return blocks(series, SERIES) * blocks(length // 2 + 1, COLUMNS)


def _error_spectrum(
    pred: Tensor, target: Tensor, roots: Tensor, alpha: float, *outputs: Tensor | None
) -> None:
    launch(
        kernels.error_spectrum, (_spectrum_programs(pred),), strided(pred), strided(target), roots,
        *outputs, series_size(pred), alpha, SERIES=SERIES, BINS=COLUMNS, DEPTH=DEPTH,
        PRECISION=exact_precision(),
    )  # fmt: skip


def _over_spectrum(spectrum: Tensor, like: Tensor, alpha: float, *others: Tensor | None) -> None:
    count = spectrum.numel() // 2
    launch(
        kernels.spectrum_loss, (blocks(count, BLOCK),), dense(spectrum), *others, count,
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
        kernels.frequency_loss_backward, (blocks(series, SERIES) * blocks(length, COLUMNS),),
        strided(pred), strided(target), roots, *units, dloss, strided(dpred), strided(dtarget),
        size, alpha, 1 / max(pred.numel(), 1), SERIES=SERIES, STEPS=COLUMNS, DEPTH=DEPTH,
        PRECISION=exact_precision(),
    )  # fmt: skip


def _mixture(pred: Tensor, target: Tensor, *others: Tensor | None) -> None:
    count = pred.numel()
    args = dense(pred), dense(target), *others, count, 1 / max(count, 1)
    launch(kernels.mixture_loss, (blocks(count, BLOCK),), *args, BLOCK=BLOCK)


def mixture_loss_forward(pred: Tensor, target: Tensor, loss: Tensor) -> None:
    partials = pred.new_empty(blocks(pred.numel(), BLOCK))
    _mixture(pred, target, partials, None, None, None)
    loss.copy_(partials.sum() / pred.numel())


def mixture_loss_backward(
    pred: Tensor, target: Tensor, dloss: Tensor, dpred: Tensor | None, dtarget: Tensor | None
) -> None:
    _mixture(pred, target, None, dloss, dpred, dtarget)
