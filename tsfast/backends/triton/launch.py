"""Starts Triton kernels, or records the launches for ahead-of-time compilation."""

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
    grid: tuple[int, ...] = ()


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
        options["PRECISION"] = _precision()
    if "leading" in kernel.arg_names:  # see `kernel` in kernels/tiles.py
        at = kernel.arg_names.index("size")
        options["leading"] = args[at][0]
        args = *args[:at], (0, *args[at][1:]), *args[at + 1 :]
    if _recorders:
        _recorders[-1].append(Launch(kernel, args, options, grid))
    elif all(grid):
        kernel[grid](*args, **options, **({} if torch.version.hip else register_limit(options)))


def is_recording() -> bool:
    return bool(_recorders)


def register_limit(options: dict[str, Any]) -> dict[str, int]:
    """All that a block may have. Left to guess, ptxas spills a few to stay at a round number."""
    return {"maxnreg": min(255, 2048 // options.get("num_warps", 4))}


def splits_tf32(capability: tuple[int, int]) -> bool:
    """Whether three TF32 products, which are as exact as float32, are faster than one of those.

    They are on the data-centre parts, whose minor version is zero.
    """
    return capability[0] >= 8 and capability[1] == 0


def _precision() -> str:
    if _tf32_allowed():
        return "tf32"
    nvidia = torch.cuda.is_available() and not torch.version.hip
    return "tf32x3" if nvidia and splits_tf32(torch.cuda.get_device_capability()) else "ieee"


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
