"""Samples for small linear layers and convolutions."""

import torch

from tsfast.ops import linear as op
from tsfast.reference import linear as plain
from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples

_PAPER = [{"batch": 32, "length": 96, "channels": 7}]


@samples(
    awkward=[*SERIES_SIZES[1:4], {"biased": False}],
    paper=_PAPER,
    own_axes=(0, 1),
    functions=(op.linear, plain.linear),
    has_triton_kernel=False,
)
def linear(batch: int = 2, length: int = 6, channels: int = 3, biased: bool = True) -> Arguments:
    """Over time, in a series whose channels are the innermost axis."""
    bias = torch.randn(5) if biased else None
    return {
        "x": torch.randn(batch, length, channels).mT,
        "weight": torch.randn(5, length),
        "bias": bias,
    }


@samples(
    awkward=[*SERIES_SIZES[1:4], {"biased": False}],
    paper=[{"batch": 224, "length": 512, "channels": 7}],
    own_axes=(0, 1),
    functions=(op.wide_linear, plain.linear),
    has_triton_kernel=False,
)
def wide_linear(
    batch: int = 2, length: int = 6, channels: int = 3, biased: bool = True
) -> Arguments:
    bias = torch.randn(length + 1) if biased else None
    x, weight = torch.randn(batch, channels, length), torch.randn(length + 1, length)
    return {"x": x, "weight": weight, "bias": bias}


@samples(
    awkward=[*SERIES_SIZES[:4], {"dilation": 1, "padding": 0}],
    paper=_PAPER,
    own_axes=(0,),
    functions=(op.convolve, plain.convolve),
    has_triton_kernel=False,
)
def convolve(
    batch: int = 2, length: int = 6, channels: int = 3, dilation: int = 2, padding: int = 2
) -> Arguments:
    tensors = {"x": torch.randn(batch, channels, length), "weight": torch.randn(4, channels, 3)}
    return tensors | {"bias": torch.randn(4), "dilation": dilation, "padding": padding}


@samples(
    awkward=[*SERIES_SIZES[:4], {"window": 25}],
    paper=_PAPER,
    result_axes=(0, 1),
    functions=(op.decomposed_linear, plain.two_layers),
    has_triton_kernel=False,
)
def decomposed_linear(
    batch: int = 2, length: int = 6, channels: int = 3, window: int = 3
) -> Arguments:
    layers = {
        "w1": torch.randn(5, length),
        "b1": torch.randn(5),
        "w2": torch.randn(5, length),
        "b2": None,
    }
    return {"x": torch.randn(batch, length, channels), **layers, "window": window}
