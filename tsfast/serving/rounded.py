"""Linear layers whose weights are stored in bfloat16 or int8.

The frozen model's own code and all its plans read the same packed weights, and no float32 copy is
kept.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast.backends import native
from tsfast.host import private
from tsfast.migrations import pickles
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.packing import Packed


def rounded_linear(x: Tensor, bias: Tensor | None, outputs: int, *weights: Any) -> Tensor:
    """`F.linear` on 2-D x. The `weights` are the fields of a `Packed`."""
    packed = Packed(*weights)
    if not (native.INSTRUCTION_SETS and x.is_cpu and x.dtype != torch.float64):
        return F.linear(x, packed.unpacked(x.shape[1], outputs)[0].T.to(x.dtype), bias)
    y = x.new_empty(1, len(x), outputs, dtype=torch.float32)
    if len(x):
        addend = None if bias is None else bias.float().contiguous().expand(y.shape)
        kernel = native.cpu_kernels()[f"serve_{packed.kind}_matmul"]
        kernel(x.float()[None], *packed.arguments(), addend, None, ACTIVATIONS.index("identity"), y)
    return y[0].to(x.dtype)


_library = torch.library.Library("tsfast", "FRAGMENT")
_library.define(
    "rounded_linear(Tensor x, Tensor? bias, int outputs, "
    "Tensor panels, Tensor? columns, Tensor? gains, bool rounds) -> Tensor"
)
_library.impl("rounded_linear", rounded_linear, "CompositeExplicitAutograd")
OPERATOR = torch.ops.tsfast.rounded_linear.default


class _LazyWeight(Tensor):
    """A read-only weight, which is unpacked only when an operator needs its values."""

    read: Callable[[], Tensor]
    __torch_function__ = private.no_torch_function

    @classmethod
    def of(cls, like: Tensor, read: Callable[[], Tensor], contiguous: bool = False) -> Tensor:
        layout = (like.shape,) if contiguous else (like.shape, like.stride(), like.storage_offset())
        lazy = private.without_storage(cls, like, layout)
        lazy.read = read
        return lazy

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if leaves(private.written_by(op, args, kwargs or {}), cls):
            raise RuntimeError("a rounded weight cannot be changed; freeze the changed model anew")
        args, kwargs = map_leaves((args, kwargs or {}), cls, lambda x: x.read())
        result = op(*args, **kwargs)
        return map_leaves(result, Tensor, lambda x: cls.of(x, lambda: x)) if op.is_view else result

    def numpy(self, *, force: bool = False) -> Any:
        array = self.read().numpy(force=force)
        array.flags.writeable = False
        return array

    def tolist(self) -> Any:
        return self.read().tolist()


class RoundedLinear(nn.Linear):
    """`convert` turns an `nn.Linear` into one. Its `weight` can be read, and not written."""

    like: Tensor  # one number with the weight's dtype and device, also for `next(parameters())`

    @classmethod
    def convert(cls, layer: nn.Linear, packed: Packed, dtype: torch.dtype) -> None:
        layer._parameters.pop("weight", None)
        layer.__class__, vars(layer)["rounds"] = cls, packed.rounds
        for name, x in zip(Packed._fields[:3], packed[:3], strict=True):
            layer.register_buffer(name, x)
        layer.like = nn.Parameter(packed.panels.new_zeros((), dtype=dtype), requires_grad=False)

    def packed(self) -> Packed:
        return Packed(self.panels, self.columns, self.gains, self.rounds)  # type: ignore[arg-type]

    def forward(self, input: Tensor) -> Tensor:
        if input.shape[-1] != self.in_features or input.dtype != self.like.dtype:
            wanted = f"{self.in_features} features in {self.like.dtype}"
            raise RuntimeError(f"the layer takes {wanted}, got {input.shape[-1]} in {input.dtype}")
        rows = input.reshape(-1, self.in_features)
        y = OPERATOR(rows, self.bias, self.out_features, *self.packed())
        return y.view(*input.shape[:-1], self.out_features)

    def unpacked(self) -> Tensor:
        weight = self.packed().unpacked(self.in_features, self.out_features)[0].T
        return weight.to(self.like.dtype).contiguous()

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        if private.call_tracer():
            return self.unpacked()
        like = self.like.expand(self.out_features, self.in_features)
        return _LazyWeight.of(like, self.unpacked, contiguous=True)


pickles.register("tsfast.serving")
