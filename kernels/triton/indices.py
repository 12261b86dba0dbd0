"""Kernels assert the range of the indices that they read, which costs no launch and no wait."""

from typing import Any

from torch import Tensor

import triton
from tsfast.backends.errors import check_range
from tsfast.runtime import recorder


def checked_by(kernel: Any, indices: dict[str, tuple[Tensor, int]]) -> dict[str, bool]:
    """The options that switch the kernel's assertions on, for these indices and their bounds.

    The interpreter ignores assertions, so there the host checks.
    """
    if not isinstance(kernel, triton.JITFunction):
        for name, (index, size) in indices.items():
            if recording := recorder.current():
                recording.add_kernel(check_range, name, index, size)
            elif not index.is_meta:
                check_range(name, index, size)
    # Triton's own checks for overflow come with the same switch, and would slow every offset.
    return {"debug": True, "sanitize_overflow": False} if indices else {}
