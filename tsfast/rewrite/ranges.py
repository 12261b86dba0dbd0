"""One graph for a range of batch sizes, for a module whose number of rows keeps changing.

An expert behind a router is the usual case. The module is captured at both ends of the range. Sizes
grow with the rows, so if its code learned the same about them at both ends, it does the same in
between. If the rules also wrote the same program twice, then that program holds no size.
"""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from tsfast.rewrite.call import Call
from tsfast.rewrite.capture import structure
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.captured import Captured

DISTINCT_SIZES = 8  # that a range must see. Fewer are captured one by one
_MOST_RANGES = 1024


class SeenSizes:
    def __init__(self) -> None:
        self._sizes: dict[int, set[int]] = collections.defaultdict(set)

    def keep_changing(self, signature: Hashable, call: Call) -> bool:
        """Counts this call's number of rows."""
        if len(self._sizes) > _MOST_RANGES:
            self._sizes.clear()
        sizes = self._sizes[hash(signature)]
        if len(sizes) < DISTINCT_SIZES:
            sizes.add(call.tensors[0].shape[0])
        return len(sizes) == DISTINCT_SIZES


def _with_rows(x: Tensor, count: int) -> Tensor:
    """With the same strides. Its rows repeat those of x."""
    shape = (count, *x.shape[1:])
    resized = torch.empty_strided(shape, x.stride(), dtype=x.dtype, device=x.device)
    return resized.copy_(x.detach()[torch.arange(count) % len(x)]).requires_grad_(x.requires_grad)


def _resized(call: Call, count: int) -> Any:
    tensors: list[Tensor] = []
    layout = structure.flatten((call.args, call.kwargs), tensors)
    resized = {id(x): _with_rows(x, count) for x in call.tensors}
    return structure.unflatten(layout, (resized[id(x)] for x in tensors))


def _has_rows_outermost(x: Tensor) -> bool:
    """And no two of its elements share memory, so that it can be built at any size."""
    axes = sorted((stride, size) for size, stride in zip(x.shape, x.stride(), strict=True))
    span = 1
    for stride, size in (axis for axis in axes if axis[1] > 1):
        if stride < span:
            return False
        span = stride * size
    return type(x) is Tensor and span == x.stride(0) * len(x)


def graphs_for_range(
    call: Call,
    rows: range,
    traced: Callable[[Any, Any], list[Trace]],
    rewritten: Callable[[Trace], Captured],
) -> list[Captured]:
    """Graphs that serve this call with any such number of rows. Raises `Uncapturable`."""
    if not all(map(_has_rows_outermost, call.tensors)):
        raise Uncapturable("its number of rows keeps changing, and they are interleaved in memory")
    depends = Uncapturable("its number of rows keeps changing, and its code depends on that number")
    fewest, most = (traced(*_resized(call, count)) for count in (rows[0], rows[-1]))
    if [trace.answers for trace in fewest] != [trace.answers for trace in most]:
        raise depends
    graphs = [*map(rewritten, most)]
    if not all(map(Captured.is_same_program, graphs, map(rewritten, fewest))):
        raise depends
    return graphs
