"""The papers' training losses."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Scratch, Strided, primitive


@primitive(reference.frequency_loss)
def _spectrum_loss(
    pred: Strided[Tensor], target: Strided[Tensor], alpha: float
) -> tuple[Tensor, Scratch]:
    """Triton only: by torch's FFT, whose result backward reads."""
    batch, length, channels = pred.shape
    loss = pred.new_empty((), dtype=torch.float32)
    return loss, loss.new_empty(batch, channels, length // 2 + 1, 2)


@primitive(reference.frequency_loss)
def _frequency_loss(pred: Strided[Tensor], target: Strided[Tensor], alpha: float) -> Tensor:
    return pred.new_empty((), dtype=torch.float32)


@planned(reference.frequency_loss)
def frequency_loss(pred: Tensor, target: Tensor, alpha: float) -> Tensor:
    """TimeEmb's loss, `alpha · mean|fft(e)| + (1 - alpha) · mean(e²)` with `e = pred - target`.

    Takes two `[B, H, C]` tensors. The DFT is over time, full and unnormalised.
    """
    checks.series("pred", pred)
    checks.real("target", target, pred.shape, pred)
    checks.fraction("alpha", alpha)
    backend = select(pred)
    if backend == "triton":
        return _spectrum_loss(backend, pred, target, alpha)[0]
    return _frequency_loss(backend, pred, target, alpha)


@primitive(reference.mixture_loss)
def _mixture_loss(pred: Tensor, target: Tensor) -> Tensor:
    return pred.new_empty((), dtype=torch.float32)


@planned(reference.mixture_loss)
def mixture_loss(pred: Tensor, target: Tensor) -> Tensor:
    """TFDNet's loss, `mean(tanh|e| · |e| + (1 - tanh|e|) · e²)`, for two tensors of one shape."""
    checks.real("pred", pred)
    checks.real("target", target, pred.shape, pred)
    return _mixture_loss(select(pred), pred, target)
