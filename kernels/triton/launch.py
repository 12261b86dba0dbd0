"""Starts Triton kernels, or notes the launches in a call's plan."""

import logging
import time
from typing import Any, SupportsIndex

import torch
import triton
from torch import Tensor

from tsfast.backends.errors import check_range
from tsfast.backends.precision import tf32_allowed as _tf32_allowed
from tsfast.host.private import triton_handle
from tsfast.runtime import recorder

_QUIET_SECONDS = 3.0
# Three TF32 matmuls are as exact as one in float32. They are faster on the data-centre parts: A100,
# H100 and B200. Elsewhere the two peaks are close.
SPLITS_TF32 = (8, 0), (9, 0), (10, 0)


def launch(kernel: Any, grid: tuple[int, ...], **options: Any) -> None:
    """Starts a kernel. A parameter that is left out is None.

    Constants are written in capitals and come last. `PRECISION` is exact unless it is given, as
    torch keeps a Fourier transform in float32 even with TF32. `bounds` maps names to indices and
    their limits. It switches the kernel's assertions on, which cost no launch and no wait.
    """
    if bounds := options.pop("bounds", None):
        # Triton's own checks for overflow come with the same switch, and would slow every offset.
        options.update(debug=True, sanitize_overflow=False)
        if not isinstance(kernel, triton.JITFunction):  # the interpreter ignores assertions
            _check_on_host(bounds)
    kinds = {name: kind for name, kind in kernel.fn.__annotations__.items() if name != "return"}
    args = tuple(_argument(options.pop(n, None), kinds[n]) for n in kinds if not n.isupper())
    if "PRECISION" in kinds and "PRECISION" not in options:
        options["PRECISION"] = dot_precision(torch.float32, exact=True)
    if all(grid):
        _start(kernel, grid, args, options)


def _check_on_host(bounds: dict[str, tuple[Tensor, int]]) -> None:
    for name, (index, size) in bounds.items():
        if recording := recorder.current():
            recording.add_kernel(check_range, name, index, size)
        elif not index.is_meta:
            check_range(name, index, size)


def _argument(value: Any, kind: type) -> Any:
    """A tensor goes with its strides if the parameter is a named tuple, and else contiguous."""
    if not isinstance(value, Tensor):
        return value
    view: Any = kind
    return view(value, *value.stride()) if issubclass(kind, tuple) else value.contiguous()


def _start(kernel: Any, grid: tuple[int, ...], args: tuple, options: dict[str, Any]) -> None:
    options.update(register_budget(options, is_amd=bool(torch.version.hip)))
    if (recording := recorder.current()) is None:
        started = time.perf_counter()
        if kernel[grid](*args, **options) is not None:  # the interpreter compiles nothing
            _waiting.add(time.perf_counter() - started)
        return
    with recorder.paused():
        handle = triton_handle(kernel, grid, args, options)
    if handle is None:
        recording.add_kernel(kernel[grid], *args, **options)
    else:  # a replay starts the compiled kernel directly, without Triton's look-up of its variant
        run, stream, arguments = handle
        grid = (*grid, 1, 1)[:3]
        recording.add_by_address(run, *grid, recorder.Fresh(stream), *map(_unnamed, arguments))


def _unnamed(value: Any) -> Any:
    """Plain tuples, which a replay builds many times as fast as named ones."""
    return tuple(map(_unnamed, value)) if isinstance(value, tuple) else value


class _Waiting:
    """Says once why a first step is slow. Only compilation makes a launch take so long."""

    seconds = 0.0

    def add(self, seconds: float) -> None:
        before, self.seconds = self.seconds, self.seconds + seconds * (seconds > 0.1)
        if before <= _QUIET_SECONDS < self.seconds:
            logging.getLogger("tsfast").warning(
                "tsfast is compiling its Triton kernels for this GPU, which can take a minute or "
                "more. Triton caches them, so later runs start sooner."
            )


_waiting = _Waiting()


def register_budget(options: dict[str, Any], is_amd: bool) -> dict[str, int]:
    """All that a block may have. Left to guess, ptxas spills a few to stay at a round number.

    AMD's warps are twice as wide, and more than four would have half the registers each.
    """
    warps = options.get("num_warps", 4)
    if is_amd:
        return {"num_warps": warps // 2 if warps > 4 else warps}
    return {"maxnreg": min(255, 2048 // warps)}


def dot_precision(dtype: torch.dtype, exact: bool = False) -> str:
    """The `PRECISION` of a matmul that torch would run in this dtype. `exact` rules out TF32."""
    if dtype is not torch.float32:
        return "bf16" if dtype is torch.bfloat16 else "fp16"
    if not torch.cuda.is_available():  # the interpreter
        has_tf32, fallback = True, "ieee"
    elif torch.version.hip:
        has_tf32 = torch.cuda.get_device_properties(None).gcnArchName.startswith("gfx942")
        fallback = "ieee"
    else:
        capability = torch.cuda.get_device_capability()
        has_tf32, fallback = capability >= (8, 0), "tf32x3" if capability in SPLITS_TF32 else "ieee"
    return "tf32" if has_tf32 and not exact and _tf32_allowed() else fallback


def blocks(count: int, block: SupportsIndex) -> int:
    return -(-count // int(block))


def power_of_two(count: int) -> int:
    """The smallest block that holds `count` and that `tl.dot` takes."""
    return max(16, 1 << (count - 1).bit_length())


def warps_for(rows: int, columns: int) -> int:
    """The most warps, up to four, that a dot with such a result keeps busy.

    For `tf32x3` Triton lays all warps along the longer side, 16 rows or 8 columns apart, and those
    past the tile's edge repeat the work of others.
    """
    return min(4, rows // 16 if rows >= columns else columns // 8)
