"""Pooling and convolutions, on a strided view of the input's windows."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.runtime.formula import Term, as_term
from tsfast.serving.builder import Builder, new, require
from tsfast.serving.operators.movement import pad
from tsfast.serving.views import varies

_MOST_TAPS_IN_A_FORMULA = 32
_MOST_WINDOW_VALUES = 1 << 20  # of a sample. Beyond, torch's convolution is faster than the copy


def _windows(
    to: Builder, x: Tensor, places: Sequence[int], taps: Any, stride: Any, padding: Any,
    dilation: Any, fill: float = 0, ceil_mode: bool = False,
) -> Tensor:  # fmt: skip
    """`[..., *places, *taps]`. With `ceil_mode`, the last window may reach beyond the padding."""
    rank = len(places)
    taps, stride, padding, dilation = (
        [*option] * (rank // len(option)) for option in (taps, stride or taps, padding, dilation)
    )
    margins = [(p, p + (step - 1) * ceil_mode) for p, step in zip(padding, stride, strict=True)]
    if any(map(any, margins)):
        sizes = [n + sum(pair) for n, pair in zip(x.shape[-rank:], margins, strict=True)]
        padded = new(*x.shape[:-rank], *sizes)
        pad(to, padded, x, [*itertools.chain(*margins[::-1])], fill)
        x = padded
    inner = x.stride()[-rank:]
    steps = [a * b for option in (stride, dilation) for a, b in zip(option, inner, strict=True)]
    return x.as_strided((*x.shape[:-rank], *places, *taps), (*x.stride()[:-rank], *steps))


def _over_taps(to: Builder, kind: str, windows: Tensor) -> Term:
    """The "sum" or "maximum" over the last two axes."""
    rows, columns = windows.shape[-2:]
    if rows * columns > _MOST_TAPS_IN_A_FORMULA:
        return as_term(to.reduce(kind, windows, (windows.dim() - 2, windows.dim() - 1))[..., 0, 0])
    taps = [as_term(windows[..., i, j]) for i, j in itertools.product(range(rows), range(columns))]
    return functools.reduce(functools.partial(Term, "add" if kind == "sum" else kind), taps)


def _max_pool(
    to: Builder, y: Tensor, x: Tensor, taps: Any, stride: Any = (), padding: Any = (0,),
    dilation: Any = (1,), ceil_mode: bool = False,
) -> None:  # fmt: skip
    require(y.dtype == torch.float32)
    windows = _windows(to, x, y.shape[-2:], taps, stride, padding, dilation, -math.inf, ceil_mode)
    to.assign(y, _over_taps(to, "maximum", windows))


def _average_pool(
    to: Builder, y: Tensor, x: Tensor, taps: Any, stride: Any = (), padding: Any = (0,),
    ceil_mode: bool = False, count_include_pad: bool = True, divisor: int | None = None,
) -> None:  # fmt: skip
    require(y.dtype == torch.float32)
    windows = _windows(to, x, y.shape[-2:], taps, stride, padding, (1,), 0, ceil_mode)
    divisors: Any = divisor or to.number(math.prod(windows.shape[-2:]))
    if not divisor and (ceil_mode or (any(padding) and not count_include_pad)):
        ones = torch.ones(1, *x.shape[-2:], dtype=torch.float64, device="cpu")
        pooled = functools.partial(F.avg_pool2d, ones, taps, stride, padding, ceil_mode)
        divisors = (pooled(True, 1) / pooled(count_include_pad)).round().float()[0]
    to.assign(y, _over_taps(to, "sum", windows) / divisors)


def _adaptive_average_pool(to: Builder, y: Tensor, x: Tensor, sizes: Sequence[int]) -> None:
    taps, rests = zip(*map(divmod, x.shape[-2:], sizes), strict=True)
    require(not any(rests))
    _average_pool(to, y, x, taps)


def _convolution(
    to: Builder, y: Tensor, x: Tensor, weight: Tensor, bias: Any, *options: Any
) -> None:
    """One matmul for each group, by a copy of the windows with the channels innermost."""
    stride, padding, dilation, transposed, _, groups = options
    (batch, outputs, *places), rank = y.shape, y.dim() - 2
    require(not transposed and not varies(weight) and y.dtype == torch.float32)
    windows = _windows(to, x, places, weight.shape[2:], stride, padding, dilation)
    is_narrow = outputs < 8 * groups  # then most of the vector lanes stay empty
    require((windows.numel() * 16 if is_narrow else windows[0].numel()) <= _MOST_WINDOW_VALUES)
    windows = windows.unflatten(1, (groups, -1)).transpose(0, 1).movedim(2, -1)
    rows = to.dense(windows).view(groups, batch * math.prod(places), -1)
    matrices = weight.movedim(1, -1).reshape(groups, outputs // groups, -1).mT
    result = new(*rows.shape[:2], outputs // groups)
    to.matmul(result, rows, matrices, None if bias is None else bias.view(groups, 1, -1))
    result = result.unflatten(1, (batch, *places)).transpose(0, 1).movedim(2 + rank, 2)
    to.assign(y.unflatten(1, (groups, -1)), result)


RULES: dict[str, Callable[..., None]] = {
    "max_pool2d_with_indices": _max_pool,
    "avg_pool2d": _average_pool,
    "_adaptive_avg_pool2d": _adaptive_average_pool,
    "convolution": _convolution,
}
