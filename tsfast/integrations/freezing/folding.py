"""Merges into a product by constant weights the step that follows it, and packs those weights."""

import collections
import zlib
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import storage_key
from tsfast.integrations.freezing.lowering import ADD, COPY, IDENTITY, MULTIPLY
from tsfast.integrations.freezing.recording import Step

Varies = Callable[[Tensor], bool]


def folded(steps: Sequence[Step], outputs: Sequence[Tensor], varies: Varies) -> list[Step]:
    """The steps, less those that a product could take in: a bias, a scale, an activation, or
    another product, where one matrix is smaller than the two."""
    users = collections.Counter(map(storage_key, outputs))
    for step in steps:
        users.update({storage_key(x) for x in step.tensors()})
    kept: list[Step] = []
    for step in steps:
        last = kept[-1] if kept else None
        private = last and last.function == "product" and users[storage_key(last.args[4])] == 2
        if last and private and (merged := _merged(last, step, varies)):
            kept[-1] = merged
        else:
            kept.append(step)
    return kept


def _merged(first: Step, second: Step, varies: Varies) -> Step | None:
    a, b, bias, activation, middle = first.args
    if second.function not in ("product", "serve_reals"):
        return None
    x, operand, *options, y = second.args
    if activation != IDENTITY or varies(b) or (bias is not None and varies(bias)):
        return None
    whole = x.data_ptr() == middle.data_ptr() and x.numel() == middle.numel()
    if not (whole and x.is_contiguous() and middle.is_contiguous() and y.is_contiguous()):
        return None
    if len(a) > 1 or storage_key(y) == storage_key(a):
        return None
    if second.function == "product":
        (depth, width), columns = b.shape[1:], y.shape[2]
        smaller = depth * columns <= width * (depth + columns)
        addend, activation = options
        if x.shape != middle.shape or not smaller or varies(operand):
            return None
        if addend is not None and varies(addend):
            return None
        if bias is not None:
            addend = bias @ operand + (0 if addend is None else addend)
        b, bias = (b.double() @ operand.double()).float(), addend
    else:
        operation, activation = options
        if operation != COPY:
            if varies(operand) or operation not in (ADD, MULTIPLY):
                return None
            operand = operand.reshape(middle.shape).contiguous()
            if operation == ADD:
                bias = operand if bias is None else bias + operand
            elif torch.equal(operand, operand[:, :1].expand_as(operand)):
                b, bias = b * operand[:, :1], None if bias is None else bias * operand
            else:
                return None
        y = y.view(middle.shape)
    return Step("product", [a, b, bias, activation, y], [y])


class Packer:
    """Lays weights out as the product reads them. The plans of one model share the results."""

    def __init__(self) -> None:
        self._packed: dict[tuple[torch.Size, int], Tensor] = {}
        self._width = {"avx512": 64, "avx2": 24}.get(native.instruction_set(), 48)

    def finished(self, step: Step, varies: Varies) -> Step:
        """A "product" as a call of its kernel."""
        if step.function != "product":
            return step
        a, b, *rest = step.args
        panels = b[:, None] if varies(b) else self._panels(b).expand(len(b), -1, -1, -1)
        return Step("serve_product", (a, panels, *rest), step.written)

    def _panels(self, b: Tensor) -> Tensor:
        b = b[:1] if b.stride(0) == 0 else b
        width = min(self._width, b.shape[2])
        panels = F.pad(b, (0, -b.shape[2] % width)).unflatten(2, (-1, width)).transpose(1, 2)
        panels = panels.clone(memory_format=torch.contiguous_format)
        known = self._packed.setdefault((panels.shape, zlib.crc32(panels.numpy().data)), panels)
        return known if torch.equal(known, panels) else panels
