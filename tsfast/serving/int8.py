"""Linear layers whose weights are stored in 8 bits, with a float32 scale for each output.

Activations and sums stay in float32. The frozen model's own code and all its plans read the same
packed weights, and no float copy is kept.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast.backends import native
from tsfast.host import private
from tsfast.ops.core.children import is_unmodified
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.trees import map_leaves
from tsfast.serving.constants import in_panels

_WIDTH = 64  # of a panel on every CPU, so that a pickle can move between machines
_FEWEST_WEIGHTS = 1 << 12


def _unpacked(panels: Tensor, scale: Tensor, outputs: int) -> Tensor:
    return (panels.mT.flatten(0, 1) * scale[:, None])[:outputs]


def _int8_linear(x: Tensor, panels: Tensor, scale: Tensor, bias: Any, outputs: int) -> Tensor:
    if not (native.INSTRUCTION_SETS and x.is_cpu and x.dtype == scale.dtype == torch.float32):
        return F.linear(x, _unpacked(panels, scale, outputs), bias)
    if x.shape[1] != panels.shape[1]:
        raise RuntimeError(f"the layer takes {panels.shape[1]} features, and got {x.shape[1]}")
    y = x.new_empty(len(x), outputs)
    if len(x):
        addend = None if bias is None else bias.contiguous().expand(1, *y.shape)
        epilogue = addend, None, ACTIVATIONS.index("identity"), y[None]
        native.cpu_kernels()["serve_int8_matmul"](x[None], panels[None], scale, *epilogue)
    return y


_library = torch.library.Library("tsfast", "FRAGMENT")
_library.define("int8_linear(Tensor x, Tensor panels, Tensor scale, Tensor? bias, int n) -> Tensor")
_library.impl("int8_linear", _int8_linear, "CompositeExplicitAutograd")
_OPERATOR = torch.ops.tsfast.int8_linear.default


class _LazyWeight(Tensor):
    """Its shape and dtype cost nothing. Its values are unpacked for an operator that needs them."""

    layer: "Int8Linear"
    __torch_function__ = private.no_torch_function

    @classmethod
    def of(cls, layer: "Int8Linear") -> Tensor:
        like = layer.scale[:1].expand(layer.out_features, layer.in_features)
        lazy = private.without_storage(cls, like, contiguous=True)
        lazy.layer = layer
        return lazy

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = map_leaves((args, kwargs or {}), cls, lambda x: x.layer.unpacked())
        return op(*args, **kwargs)


class Int8Linear(nn.Linear):
    """`quantize` turns an `nn.Linear` into one. Its `weight` can be read, and not written."""

    panels: Tensor
    scale: Tensor

    def forward(self, input: Tensor) -> Tensor:
        rows = input.reshape(-1, input.shape[-1])
        y = _OPERATOR(rows, self.panels, self.scale, self.bias, self.out_features)
        return y.view(*input.shape[:-1], self.out_features)

    def unpacked(self) -> Tensor:
        return _unpacked(self.panels, self.scale, self.out_features)

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.unpacked() if private.call_tracer() else _LazyWeight.of(self)


def quantize(model: nn.Module) -> None:
    """Converts the model's large, unmodified `nn.Linear` layers in place."""
    layers = [x for x in model.modules() if is_unmodified(x, nn.Linear)]
    packed: dict[int, tuple[Tensor, Tensor, Tensor]] = {}  # for weights that layers share
    for layer in layers:
        weight: Any = layer.weight
        is_large = weight.numel() >= _FEWEST_WEIGHTS and min(weight.shape) >= 16
        if not (is_large and weight.is_cpu and weight.dtype == torch.float32):
            continue
        if not weight.isfinite().all():
            continue
        panels, scale, _ = packed.get(id(weight)) or (*_packed(weight.detach()), weight)
        packed[id(weight)] = panels, scale, weight
        del layer.weight
        layer.__class__ = Int8Linear
        layer.register_buffer("panels", panels)
        layer.register_buffer("scale", scale)


def _packed(weight: Tensor) -> tuple[Tensor, Tensor]:
    scale = (weight.abs().amax(1) / 127).clamp(min=torch.finfo(torch.float32).tiny)
    integers = (weight / scale[:, None]).round().to(torch.int8)
    return in_panels(integers.T, _WIDTH), F.pad(scale, (0, -len(scale) % _WIDTH))
