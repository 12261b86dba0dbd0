"""Argument checks. They run before any kernel, and each error names the argument."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from tsfast.backends.errors import check_range
from tsfast.backends.native import is_plain
from tsfast.host.private import assert_on_device, functorch_is_active, is_exporting
from tsfast.reference.precision import is_half
from tsfast.reference.waiting import may_wait

Shape = Sequence[int | str]  # a string names an axis that may have any size

_REAL = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
_COMPLEX = (torch.complex64, torch.complex128)
_PARTS = {torch.complex64: torch.float32, torch.complex128: torch.float64}
_DOUBLE = (torch.float64, torch.complex128)


def _fits(shape: Sequence[int], expected: Shape) -> bool:
    if len(shape) != len(expected):
        return False
    for axis, wanted in enumerate(expected):
        if type(wanted) is not str and shape[axis] != wanted:
            return False
    return True


def tensor(name: str, value: Any, expected: Shape | None, like: Tensor | None) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but the input is on {like.device}")
    if expected is not None and not _fits(value.shape, expected):
        wanted = ", ".join(str(size) for size in expected)
        raise ValueError(f"{name} must have shape [{wanted}], got {list(value.shape)}")


def real(name: str, value: Any, shape: Shape | None = None, like: Tensor | None = None) -> None:
    """A floating-point tensor, on the device and in the precision of `like`.

    A call in half precision may mix float32, bfloat16 and float16.
    """
    # The usual case first, in one call: at batch 1 the checks are much of an op's time.
    if not is_dynamo_compiling() and is_plain(value, shape, like):
        return
    tensor(name, value, shape, like)
    if like is None or value.dtype != like.dtype or like.dtype in _COMPLEX:
        if value.dtype not in _REAL:
            raise TypeError(f"{name} must be a floating-point tensor, got {value.dtype}")
        if like is None or value.dtype == _PARTS.get(like.dtype, like.dtype):
            return
        if value.dtype in _DOUBLE or like.dtype in _DOUBLE or not is_half(like):
            raise TypeError(f"the input is {like.dtype}, but {name} is {value.dtype}")


def optional(name: str, value: Any, shape: Shape, like: Tensor) -> None:
    """None, or as for `real`."""
    if value is not None:
        real(name, value, shape, like)


def complex_(name: str, value: Any, shape: Shape, like: Tensor | None = None) -> None:
    tensor(name, value, shape, like)
    if value.dtype not in _COMPLEX:
        raise TypeError(f"{name} must be complex64 or complex128, got {value.dtype}")
    if like is not None and (value.dtype in _DOUBLE) != (like.dtype in _DOUBLE):
        raise TypeError(f"the input is {like.dtype}, but {name} is {value.dtype}")


def integer(name: str, value: Any, shape: Shape | None, like: Tensor) -> None:
    tensor(name, value, shape, like)
    if value.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"{name} must be an int64 tensor, got {value.dtype}")


def time(value: Any, x: Tensor, purpose: str) -> Tensor:
    """Returns the step numbers of the windows in x."""
    if value is None:
        raise ValueError(f"time is needed {purpose}: pass int64 step numbers [B]")
    integer("time", value, [x.shape[0]], x)
    return value


def numbers(name: str, value: Any, like: Tensor) -> None:
    """An integer or floating-point tensor of any shape."""
    tensor(name, value, None, like)
    if value.dtype not in (torch.int64, torch.int32, *_REAL):
        raise TypeError(f"{name} must be an integer or floating-point tensor, got {value.dtype}")


def features(name: str, value: Any, width: int | None = None) -> int:
    """A floating-point `[..., width]` tensor. Returns the width."""
    real(name, value)
    shape = value.shape
    if not shape or shape[-1] == 0 or (width is not None and shape[-1] != width):
        raise ValueError(f"{name} must have shape [..., {width or 'width'}], got {list(shape)}")
    return shape[-1]


def series(
    name: str, value: Any, seq_len: int | str = "seq_len", channels: int | str = "channels"
) -> None:
    """A floating-point `[batch, seq_len, channels]` tensor with at least one step and channel."""
    if not isinstance(value, Tensor) or value.dtype not in _REAL:
        real(name, value)
    shape = value.shape
    if len(shape) != 3 or shape[1] == 0 or shape[2] == 0:
        raise ValueError(
            f"{name} must have shape [batch, {seq_len}, {channels}], with at least one step and "
            f"one channel, got {list(shape)}"
        )
    if not isinstance(seq_len, str) and shape[1] != seq_len:
        raise ValueError(f"{name} has {shape[1]} steps, but seq_len is {seq_len}")
    if not isinstance(channels, str) and shape[2] != channels:
        raise ValueError(f"{name} has {shape[2]} channels, expected {channels}")


def residual(x: Any, update: Any, weight: Any, bias: Any, p: float, eps: float) -> int:
    """The arguments of a norm over the last axis of `x + dropout(update)`. Returns the width."""
    width = features("x", x)
    optional("update", update, x.shape, x)
    real("weight", weight, (width,), x)
    real("bias", bias, (width,), x)
    fraction("p", p)
    non_negative("eps", eps)
    return width


def model_input(x: Any, model: Any) -> None:
    """A series of the model's `seq_len` and `channels`, in a precision that its weights serve."""
    series("x", x, model.seq_len, model.channels or "channels")
    if x.dtype is torch.float64 and (weight := next(model.parameters(), x)).dtype != x.dtype:
        raise TypeError(
            f"x is {x.dtype}, but the model's weights are {weight.dtype}: pass x.float(), or "
            "convert the model with .double()"
        )


def index_range(name: str, index: Tensor, size: int) -> None:
    """Every value is in `[0, size)`. On a GPU or in a compiled graph, the device asserts it."""
    if is_exporting() or index.numel() == 0 or functorch_is_active():
        return  # the first and the last run the reference, whose indexing checks for itself
    if not index.is_cpu or torch.compiler.is_compiling() or not may_wait(index):
        assert_on_device(((index >= 0) & (index < size)).all(), f"{name} is out of range")
    else:
        check_range(name, index, size)


def positive(**values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise TypeError(f"{name} must be an integer, got {value!r}")
        if value < 1:
            raise ValueError(f"{name} must be at least 1, got {value}")


def fraction(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {value}")


def non_negative(name: str, value: float) -> None:
    if not value >= 0:
        raise ValueError(f"{name} must not be negative, got {value}")


def choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")


def heads(dim: int, heads: int) -> None:
    positive(dim=dim, heads=heads)
    if dim % heads:
        raise ValueError(f"the width {dim} is not a multiple of heads, {heads}")


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """Returns two values: those of a pair, or a single one twice."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} must be one value or a pair, got {value!r}")
    return value[0], value[1]
