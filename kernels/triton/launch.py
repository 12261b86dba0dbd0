"""Starts Triton kernels, or notes the launches in a call's plan."""

import functools
import logging
import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.precision import tf32_allowed as _tf32_allowed
from tsfast.host.private import tree_flatten, tree_unflatten, triton_handle
from tsfast.runtime import recorder


@dataclass(frozen=True)
class Launch:
    kernel: Any
    args: tuple[Any, ...]
    options: dict[str, Any]
    grid: tuple[int, ...]


def launch(kernel: Any, grid: tuple[int, ...], **options: Any) -> None:
    """Starts a kernel. A parameter that is left out is None.

    Constants are written in capitals and come last. `PRECISION` is exact unless it is given, as
    torch keeps a Fourier transform in float32 even with TF32.
    """
    kinds = {name: kind for name, kind in kernel.fn.__annotations__.items() if name != "return"}
    args = tuple(_argument(options.pop(n, None), kinds[n]) for n in kinds if not n.isupper())
    if "PRECISION" in kinds and "PRECISION" not in options:
        options["PRECISION"] = _exact_precision()
    if all(grid):
        _start(Launch(kernel, args, options, grid))


def _argument(value: Any, kind: type) -> Any:
    """A tensor goes with its strides if the parameter is a named tuple, and else contiguous."""
    if not isinstance(value, Tensor):
        return value
    view: Any = kind
    return view(value, *value.stride()) if issubclass(kind, tuple) else value.contiguous()


def _start(call: Launch) -> None:
    call.options.update(register_budget(call.options, is_amd=bool(torch.version.hip)))
    if recording := recorder.current():
        return _note(recording, call)
    started = time.perf_counter()
    compiled = call.kernel[call.grid](*call.args, **call.options)
    if compiled is not None:  # the interpreter compiles nothing
        _waiting.add(time.perf_counter() - started)


def _note(recording: recorder.Recorder, call: Launch) -> None:
    """A replay starts the compiled kernel directly, without Triton's look-up of its variant."""
    with recorder.paused():
        handle = triton_handle(call.kernel, call.grid, call.args, call.options)
    if handle is None:
        values, nesting = tree_flatten(call.args)
        start = functools.partial(call.kernel[call.grid], **call.options)
        recording.add_kernel(lambda *values: start(*tree_unflatten(values, nesting)), *values)
    else:
        run, stream, arguments = handle
        grid = (*call.grid, 1, 1)[:3]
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


_QUIET_SECONDS = 3.0
_waiting = _Waiting()


def register_budget(options: dict[str, Any], is_amd: bool) -> dict[str, int]:
    """All that a block may have. Left to guess, ptxas spills a few to stay at a round number.

    AMD's warps are twice as wide, and more than four would have half the registers each.
    """
    warps = options.get("num_warps", 4)
    if is_amd:
        return {"num_warps": warps // 2 if warps > 4 else warps}
    return {"maxnreg": min(255, 2048 // warps)}


def splits_tf32(capability: tuple[int, int]) -> bool:
    """Whether three TF32 matmuls, which are as exact as float32, are faster than one of those.

    They are on the data-centre parts: A100, H100 and B200. Elsewhere the two peaks are close.
    """
    return capability in ((8, 0), (9, 0), (10, 0))


def _capability() -> tuple[int, int] | None:
    """That of the current device, if it is one of NVIDIA's."""
    nvidia = torch.cuda.is_available() and not torch.version.hip
    return torch.cuda.get_device_capability() if nvidia else None


def _has_tf32() -> bool:
    if not torch.version.hip:
        return (_capability() or (8, 0)) >= (8, 0)
    if not torch.cuda.is_available():
        return False
    return torch.cuda.get_device_properties(None).gcnArchName.startswith("gfx942")


def _exact_precision() -> str:
    capability = _capability()
    return "tf32x3" if capability and splits_tf32(capability) else "ieee"


def dot_precision(dtype: torch.dtype) -> str:
    """The `PRECISION` of a matmul that torch would run in this dtype."""
    if dtype is not torch.float32:
        return "bf16" if dtype is torch.bfloat16 else "fp16"
    return "tf32" if _tf32_allowed() and _has_tf32() else _exact_precision()


def blocks(count: int, block: int) -> int:
    return -(-count // block)


def power_of_two(count: int) -> int:
    """The smallest block that holds `count` and that `tl.dot` takes."""
    return max(16, 1 << (count - 1).bit_length())


def warps_for(rows: int, columns: int) -> int:
    """The most warps, up to four, that a dot with such a result keeps busy.

    For `tf32x3` Triton lays all warps along the longer side, 16 rows or 8 columns apart, and those
    past the tile's edge repeat the work of others.
    """
    return min(4, rows // 16 if rows >= columns else columns // 8)
