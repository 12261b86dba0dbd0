"""Merges into a matmul by constant weights the step that follows it, and packs those weights."""

import collections
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import storage_key
from tsfast.serving.lower import IDENTITY, MATMUL, Operation
from tsfast.serving.record import Step

Varies = Callable[[Tensor], bool]


def folded(steps: Sequence[Step], outputs: Sequence[Tensor], varies: Varies) -> list[Step]:
    """The steps, less those that a matmul could take in: a bias, a scale, an activation, or
    another matmul, where one matrix is smaller than the two."""
    users = collections.Counter(map(storage_key, outputs))
    for step in steps:
        users.update({storage_key(x) for x in step.tensors()})
    kept: list[Step] = []
    for step in steps:
        last = kept[-1] if kept else None
        private = last and last.function == MATMUL and users[storage_key(last.written[0])] == 2
        if last and private and (merged := _merged(last, step, varies)):
            kept[-1] = merged
        else:
            kept.append(step)
    return kept


def _merged(first: Step, second: Step, varies: Varies) -> Step | None:
    a, b, bias, activation, middle = first.args
    if second.function not in (MATMUL, "serve_reals"):
        return None
    x, operand, *options, y = second.args
    if activation != IDENTITY or varies(b) or (bias is not None and varies(bias)):
        return None
    whole = x.data_ptr() == middle.data_ptr() and x.numel() == middle.numel()
    if not (whole and x.is_contiguous() and middle.is_contiguous() and y.is_contiguous()):
        return None
    if len(a) > 1 or storage_key(y) == storage_key(a):
        return None
    if second.function == MATMUL:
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
        if operation != Operation.COPY:
            if varies(operand) or operation not in (Operation.ADD, Operation.MULTIPLY):
                return None
            operand = operand.reshape(middle.shape).contiguous()
            if operation == Operation.ADD:
                bias = operand if bias is None else bias + operand
            elif torch.equal(operand, operand[:, :1].expand_as(operand)):
                b, bias = b * operand[:, :1], None if bias is None else bias * operand
            else:
                return None
        y = y.view(middle.shape)
    return Step(MATMUL, [a, b, bias, activation, y], [y])


def packed(step: Step, varies: Varies) -> Step:
    """A matmul as a call of its kernel, with constant weights laid out as that reads them."""
    if step.function != MATMUL:
        return step
    a, b, *rest = step.args
    panels = b[:, None] if varies(b) else _panels(b).expand(len(b), -1, -1, -1)
    return Step("serve_matmul", (a, panels, *rest), step.written)


def _panels(b: Tensor) -> Tensor:
    b = b[:1] if b.stride(0) == 0 else b
    width = min({"avx512": 64, "avx2": 24}.get(native.instruction_set(), 48), b.shape[2])
    panels = F.pad(b, (0, -b.shape[2] % width)).unflatten(2, (-1, width)).transpose(1, 2)
    return panels.clone(memory_format=torch.contiguous_format)
