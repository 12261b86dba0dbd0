"""Samples for the ops that only `accelerate`'s rules and the models call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F

from tsfast.ops import linear as fused
from tsfast.ops.attention_heads import filled_attention as fused_attention
from tsfast.ops.formula import formula as fused_formula
from tsfast.reference import linear as plain
from tsfast.reference.attention import filled_attention as plain_attention
from tsfast.reference.formula import formula as plain_formula
from tsfast.samples import OpSamples, all_samples
from tsfast.samples.attention_heads import dot_product_attention
from tsfast.samples.declaration import SERIES_SIZES, Arguments

EVERY_OP = all_samples()  # the public ones, and those below


@dataclass(frozen=True)
class InternalSamples(OpSamples):
    op: Callable = None
    reference: Callable = None


def internal(op, reference, **fields):
    def declare(build):
        name = build.__name__
        EVERY_OP[name] = InternalSamples(name, build, op=op, reference=reference, **fields)
        return build

    return declare


_PAPER = [{"batch": 32, "length": 96, "channels": 7}]


@internal(
    fused.linear,
    plain.linear,
    awkward=[*SERIES_SIZES[1:4], {"biased": False}],
    paper=_PAPER,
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


@internal(
    fused.wide_linear,
    plain.linear,
    awkward=[*SERIES_SIZES[1:4], {"biased": False}],
    paper=[{"batch": 224, "length": 512, "channels": 7}],
    has_triton_kernel=False,
)
def wide_linear(
    batch: int = 2, length: int = 6, channels: int = 3, biased: bool = True
) -> Arguments:
    bias = torch.randn(length + 1) if biased else None
    x, weight = torch.randn(batch, channels, length), torch.randn(length + 1, length)
    return {"x": x, "weight": weight, "bias": bias}


@internal(
    fused.convolve,
    lambda x, weight, bias, dilation, padding: F.conv1d(x, weight, bias, 1, padding, dilation),
    awkward=[*SERIES_SIZES[:4], {"dilation": 1, "padding": 0}],
    paper=_PAPER,
    has_triton_kernel=False,
)
def convolve(
    batch: int = 2, length: int = 6, channels: int = 3, dilation: int = 2, padding: int = 2
) -> Arguments:
    tensors = {"x": torch.randn(batch, channels, length), "weight": torch.randn(4, channels, 3)}
    return tensors | {"bias": torch.randn(4), "dilation": dilation, "padding": padding}


@internal(
    fused.decomposed_linear,
    plain.two_layers,
    awkward=[*SERIES_SIZES[:4], {"window": 25}],
    paper=_PAPER,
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


# sin(x - shift) · tanh(0.5 · (x - shift)) · gain
_STEPS = (
    *(("sub", 0, 1), ("sin", 3, 0), ("number", 0.5, 0), ("mul", 5, 3), ("tanh", 6, 0)),
    *(("mul", 4, 7), ("mul", 8, 2)),
)


@internal(
    fused_formula,
    plain_formula,
    awkward=[*SERIES_SIZES[:3], {"summed": 0b010}, {"length": 37, "channels": 17, "summed": 0b110}],
    paper=[{"batch": 224, "length": 96, "channels": 96, "summed": 0b010}],
    has_triton_kernel=False,
)
def formula(batch: int = 2, length: int = 6, channels: int = 3, summed: int = 0) -> Arguments:
    shapes = (batch, length, channels), (length, 1), (channels,)
    return {"inputs": [torch.randn(shape) for shape in shapes], "steps": _STEPS, "summed": summed}


@internal(
    fused_attention,
    plain_attention,
    awkward=[
        {"batch": 1, "tokens": 67, "keys": 33, "fill": -3.0, "p": 0.0},
        {"batch": 1, "tokens": 17, "keys": 17, "fill": -torch.inf, "causal": True},
    ],
    paper=[{"batch": 32, "heads": 8, "tokens": 96, "keys": 96, "size": 16, "width": 16}],
    constants=("bias",),
)
def filled_attention(fill: float = -1e4, **sizes: Any) -> Arguments:
    """The first key is never hidden, except from a last query whose fill is finite."""
    arguments = dot_product_attention(**sizes)
    bias = arguments.pop("mask")
    bias[:, 1:].masked_fill_(bias[:, 1:] > 0.5, torch.inf)
    if fill > -torch.inf:
        bias[-1] = torch.inf
    return arguments | {"bias": bias, "scale": 0.4, "fill": fill}
