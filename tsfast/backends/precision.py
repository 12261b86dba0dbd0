"""Reads in how little precision the user lets torch multiply matrices."""

import contextvars

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import constant_when_compiled, fp32_precision
from tsfast.reference.precision import matmul_dtype
from tsfast.runtime import recorder

# Set in the thread of a trial. torch's own switch is shared by all threads, and is left alone.
tf32_forbidden = contextvars.ContextVar("tf32_forbidden", default=False)


def _is_tf32() -> bool:
    # Reading the older flag raises once a program has used the newer one.
    precision = fp32_precision("cuda", "matmul")
    return torch.backends.cuda.matmul.allow_tf32 if precision is None else precision == "tf32"


def _is_medium() -> bool:
    setting = fp32_precision("mkldnn", "matmul")
    return setting == "bf16" if setting else torch.get_float32_matmul_precision() == "medium"


def tf32_allowed() -> bool:
    return not tf32_forbidden.get() and recorder.read_setting(_is_tf32)


@constant_when_compiled
def _medium_allowed() -> bool:
    return recorder.read_setting(_is_medium)


def operand_dtype(x: Tensor) -> torch.dtype:
    """The dtype in which a large matmul on x is fastest, among those that the user allows.

    A CPU multiplies float16, and without the instruction bfloat16 too, faster as float32.
    """
    dtype = matmul_dtype(x)
    if not x.is_cpu or dtype is torch.float64:
        return dtype
    if dtype is torch.float16 or not native.has_bfloat16_dots():
        return torch.float32
    if dtype is torch.bfloat16:
        return dtype
    return torch.bfloat16 if _medium_allowed() else dtype
