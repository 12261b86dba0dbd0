"""Reads torch's TF32 setting, on which a GPU kernel's variant and its verdict depend."""

import contextvars

import torch

from tsfast.runtime import recorder

# Set in the thread of a trial. torch's own switch is shared by all threads, and is left alone.
tf32_forbidden = contextvars.ContextVar("tf32_forbidden", default=False)


def _setting() -> bool:
    matmul = torch.backends.cuda.matmul
    # Reading the older flag raises once a program has used the newer one.
    precision = getattr(matmul, "fp32_precision", None)
    return matmul.allow_tf32 if precision is None else precision == "tf32"


def _is_off() -> bool:
    return not _setting()


def tf32_allowed() -> bool:
    """A plan that is being recorded then holds only under the present setting."""
    if tf32_forbidden.get():
        return False
    allowed = _setting()
    recorder.require(_setting if allowed else _is_off)
    return allowed
