"""Starts Triton kernels, or records the launches for ahead-of-time compilation.

Block sizes are fixed: nothing is autotuned, so a new batch size never starts a search.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Launch:
    kernel: Any
    args: tuple[Any, ...]
    options: dict[str, Any]


_recorders: list[list[Launch]] = []


@contextlib.contextmanager
def recording() -> Iterator[list[Launch]]:
    """Collects launches in place of running them."""
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **options: Any) -> None:
    if "PRECISION" in kernel.arg_names:
        options["PRECISION"] = "tf32" if _tf32_allowed() else "ieee"
    if _recorders:
        _recorders[-1].append(Launch(kernel, args, options))
    elif all(grid):
        kernel[grid](*args, **options, **({} if torch.version.hip else register_limit(options)))


def register_limit(options: dict[str, Any]) -> dict[str, int]:
    """All that a block may have. Left to guess, ptxas spills a few to stay at a round number."""
    return {"maxnreg": min(255, 2048 // options.get("num_warps", 4))}


def _tf32_allowed() -> bool:
    matmul = torch.backends.cuda.matmul
    # Reading the older flag raises once a program has used the newer one.
    return (
        matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32
    )


def blocks(count: int, block: int) -> int:
    return -(-count // block)


def power_of_two(count: int) -> int:
    """The smallest block that holds `count` and that `tl.dot` takes."""
    return max(16, 1 << (count - 1).bit_length())


def strided(x: Tensor | None) -> tuple[Any, ...] | None:
    return None if x is None else (x, *x.stride())


def dense(x: Tensor | None) -> Tensor | None:
    return None if x is None else x.contiguous()


def series_size(x: Tensor) -> tuple[int, int, int]:
    batch, length, channels = x.shape
    return batch * channels, length, channels
