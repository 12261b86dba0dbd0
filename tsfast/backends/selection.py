"""Chooses the back end for a call. `select` is plain enough for `torch.compile` to trace."""

import contextlib
import functools
import importlib
import importlib.util
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from tsfast.backends import forcing, native
from tsfast.backends.errors import BackendError
from tsfast.host.private import is_exporting, is_traced
from tsfast.runtime import recorder

BACKENDS = ("cpu", "triton", "cuda", "reference")

DEFAULTS = {"cpu": "cpu", "cuda": "triton"}  # by the type of the device

_HAS_TRITON = importlib.util.find_spec("triton") is not None
_HAS_CUDA_LIBRARY = bool(native.INSTRUCTION_SETS) and native.library_path("cuda").exists()
# Triton builds a launcher for each kernel at run time.
_HAS_C_COMPILER = any(map(shutil.which, (os.environ.get("CC") or "gcc", "clang")))


class Unproven(str):
    """The name of a GPU back end that nobody forced, whose kernels must first pass a trial."""


_warned: set[str] = set()


def _check_name(name: str, source: str) -> None:
    if name not in BACKENDS:
        raise ValueError(f"{source} is {name!r}; expected one of {', '.join(BACKENDS)}")


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Forces a back end in this thread. A call that it cannot serve raises `BackendError`."""
    _check_name(name, "the back end")
    previous = forcing.enter(str(name))
    try:
        yield
    finally:
        forcing.enter(*previous)


def call_on(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` under `use_backend(name)`, without the cost of a context manager."""
    previous = forcing.enter(name)
    try:
        return function(*args)
    finally:
        forcing.enter(*previous)


def refusal(
    backend: str, device: torch.device, dtype: torch.dtype, has_cuda_kernel: bool = False
) -> str | None:
    """Why `backend` cannot serve such a call, or None if it can."""
    if backend == "reference":
        return None
    if dtype in (torch.float64, torch.complex128):
        return "the kernels compute in float32, and the input is float64"
    if backend == "cpu":
        if device.type != "cpu":
            return f"it needs CPU tensors, and the input is on {device}"
        return None if native.INSTRUCTION_SETS else native.FAILURE
    if backend == "triton":
        if not _HAS_TRITON:
            return "triton is not installed; torch's GPU builds and the extra `triton` bring it"
        interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
        if device.type == "cuda" and not _HAS_C_COMPILER:
            return "Triton needs a C compiler at run time; install gcc or clang, or set CC"
        if device.type == "cuda" or interpreted:
            return None
        return f"it needs GPU tensors, or TRITON_INTERPRET=1, and the input is on {device}"
    if not has_cuda_kernel:
        return "it has only the low-rank kernel"
    if not _HAS_CUDA_LIBRARY:
        return "the CUDA library was not built; put nvcc on the PATH, then reinstall tsfast"
    if device.type != "cuda" or torch.version.hip:
        return f"it needs an NVIDIA GPU, and the input is on {device}"
    if torch.cuda.get_device_capability(device)[0] < 8:
        return "it needs compute capability 8.0 or newer"
    return None


def select(
    x: Tensor, has_cuda_kernel: bool = False, prefers_cuda: bool = False, fewest: float = 0
) -> str:
    """The back end for an op whose first input is `x`.

    On a CPU, an x with under `fewest` values gets the reference, as a kernel's call costs more.
    """
    if not is_compiling():
        forced = forcing.current(x.is_cpu) or native.getenv("TSFAST_BACKEND")
    elif is_exporting():  # the graph must run without tsfast
        return "reference"
    else:
        forced = forcing.forced.name or os.environ.get("TSFAST_BACKEND")
    if forced == "reference":
        return forced
    if not forced and x.is_cpu and x.dtype is torch.float32 and native.INSTRUCTION_SETS:
        return _on_cpu(x, fewest) if fewest else "cpu"
    device, dtype = x.device, x.dtype
    if forced:
        _check_name(forced, "TSFAST_BACKEND")
        if reason := refusal(forced, device, dtype, has_cuda_kernel):
            raise BackendError(f"the {forced} back end cannot serve this call: {reason}")
        return forced
    if device.type not in DEFAULTS or dtype in (torch.float64, torch.complex128):
        return "reference"
    takes_cuda = prefers_cuda and not refusal("cuda", device, dtype, True)
    name = "cuda" if takes_cuda else DEFAULTS[device.type]
    if reason := refusal(name, device, dtype, True):
        if not is_compiling() and reason not in _warned:
            _warned.add(reason)
            warnings.warn(f"tsfast is running its plain PyTorch reference: {reason}", stacklevel=2)
        return "reference"
    if name == "cpu":
        return _on_cpu(x, fewest)
    return name if is_compiling() else Unproven(name)


def has_cpu_kernel(x: Tensor) -> bool:
    """`select` for an op that has C++ kernels only, and is torch's own on a GPU."""
    backend = select(x)
    if backend not in ("cpu", "reference") and is_forced(x):
        raise BackendError(f"the {backend} back end cannot serve this call: it has no such kernel")
    return backend == "cpu"


def is_forced(x: Tensor) -> bool:
    name = forcing.forced.name if is_compiling() else forcing.current(x.is_cpu)
    return bool(name or os.environ.get("TSFAST_BACKEND"))


def choices(on_cpu: bool) -> tuple[Any, ...]:
    """All that `select` and `launcher` go by, besides the call's arguments."""
    forced = forcing.current(on_cpu) or native.getenv("TSFAST_BACKEND")
    return forced, native.getenv("TSFAST_CPU_ISA"), native.INSTRUCTION_SETS


def _on_cpu(x: Tensor, fewest: float) -> str:
    return "reference" if fewest and not is_traced() and x.numel() < fewest else "cpu"


def launcher(backend: str, family: str, name: str) -> Callable[..., None]:
    """The function that fills the outputs of kernel `name`. The C++ kernels need no wrapper."""
    recording = recorder.current()
    if backend == "cpu":
        kernel = native.cpu_kernels()[name]
        return functools.partial(native.record, recording, kernel) if recording else kernel
    run = _gpu_launcher(backend, family, name)
    # Triton's launchers note each of their launches themselves.
    return functools.partial(recording.add_kernel, run) if recording and backend == "cuda" else run


@functools.cache
def _gpu_launcher(backend: str, family: str, name: str) -> Callable[..., None]:
    package = "tsfast.kernels" if backend == "triton" else "tsfast.backends.cuda"
    launch = getattr(importlib.import_module(f"{package}.{family}"), name)

    def on_device(first: Tensor, *args: Any) -> None:
        kind = "cuda" if first.is_cuda else "cpu"  # compiling ahead of time launches on meta
        # Launchers call the BLAS, and backward may run inside the caller's autocast region.
        with torch.cuda.device_of(first), torch.autocast(kind, enabled=False):
            return launch(first, *args)

    return on_device
