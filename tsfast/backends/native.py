"""Loads the libraries built from csrc/. Each kernel takes tensors and fills its outputs."""

import functools
import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.errors import BackendError
from tsfast.host.private import constant_when_compiled, extension_path
from tsfast.runtime.recorder import Address, Recorder, Whole
from tsfast.runtime.trees import leaves, map_leaves

Kernels = dict[str, Callable[..., None]]

FOLDER = Path(os.environ.get("TSFAST_LIBRARY_DIR") or Path(__file__).parent)


def library_path(name: str) -> Path:
    return FOLDER / f"libtsfast_{name}.so"


def _why_not(error: Exception) -> str:
    if sys.platform == "win32":
        return "the C++ kernels have no build for Windows"
    if isinstance(error, ModuleNotFoundError):
        return "the C++ kernels were not built; install a C++ compiler, then reinstall tsfast"
    return (
        f"the C++ kernels failed to load ({error}); build them on this machine, with "
        "`pip install --force-reinstall --no-deps --no-cache-dir --no-binary tsfast-kernels "
        "tsfast-kernels`, or update its C++ runtime (in conda: libstdcxx-ng)"
    )


@functools.cache
def open_library(path: Path) -> Kernels:
    return _bindings.open_library(str(path.resolve()))


def _load() -> tuple[str, ...]:
    """The instruction sets that this CPU runs. The best one's library must open."""
    _bindings.share_runtime_of(extension_path())
    _bindings.half_parameters  # noqa: B018  # the newest name, which a build of older sources lacks
    found = tuple(name for name in _bindings.instruction_sets() if library_path(name).exists())
    if not found:
        raise ModuleNotFoundError
    open_library(library_path(found[0]))
    return found


FAILURE = ""  # why there are no kernels
try:
    _bindings = importlib.import_module("tsfast.backends._native")
    INSTRUCTION_SETS = _load()
except (ImportError, AttributeError) as error:  # the latter from the build of other sources
    INSTRUCTION_SETS, FAILURE = (), _why_not(error)
    getenv: Callable[[str], str | None] = os.getenv
    signature_of: Any = None

    def is_plain(value: object, shape: object, like: object) -> bool:
        """The bindings' quick test for a float32 CPU tensor of a shape. False means "not known"."""
        return False

    def is_unchanged(*lists: list[Any]) -> bool:
        """The bindings' quick test for a captured graph's guard. False means "not known"."""
        return False
else:
    is_unchanged = _bindings.is_unchanged
    is_plain, dense_parameters = _bindings.is_plain, _bindings.dense_parameters
    half_parameters = _bindings.half_parameters
    Sequence, replay_in_parts = _bindings.Sequence, _bindings.replay_in_parts
    bind, signature_of = _bindings.bind, _bindings.signature_of
    getenv = _bindings.getenv  # os.getenv of an unset name takes as long as a small kernel


def record(recorder: Recorder, kernel: Callable[..., None], *args: Any) -> None:
    """Notes `kernel(*args)` for a replay. Its sizes and strides are read now, once."""
    args = tuple(
        map_leaves(value, Tensor, Tensor.contiguous) if dense else value
        for value, dense in zip(args, dense_parameters(kernel), strict=True)
    )
    starts = [recorder.address(x) for x in leaves(args) if x.numel()]
    offsets = [x.offset if isinstance(x, Address) else 0 for x in starts]
    bases = [Whole(x.number) if isinstance(x, Address) else x for x in starts]
    recorder.add_kernel(bind(kernel, args, offsets), *bases)
    recorder.recycles = True


def kernel_threads() -> int:
    """How many threads answer when a kernel asks for torch's number."""
    return _bindings.count_threads(torch.get_num_threads())


def instruction_set() -> str:
    """The one named by `TSFAST_CPU_ISA`, or else the best that this CPU runs."""
    name = os.environ.get("TSFAST_CPU_ISA") or INSTRUCTION_SETS[0]
    if name not in INSTRUCTION_SETS:
        raise BackendError(
            f"TSFAST_CPU_ISA is {name!r}, but this machine runs {', '.join(INSTRUCTION_SETS)}"
        )
    return name


# MKL runs generic AVX2 code on AMD's CPUs, even on those with AVX-512.
_HAS_WIDE_KERNELS = "avx2" in INSTRUCTION_SETS or "avx512" in INSTRUCTION_SETS
BLAS_IS_GENERIC = _HAS_WIDE_KERNELS and _bindings.is_amd() and torch.backends.mkl.is_available()
OUTRUNS_BLAS = BLAS_IS_GENERIC and "avx512" in INSTRUCTION_SETS
_HAS_BFLOAT16_DOTS = bool(INSTRUCTION_SETS) and _bindings.has_bfloat16_dots()


@constant_when_compiled
def has_bfloat16_dots() -> bool:
    """A narrower instruction set in `TSFAST_CPU_ISA` stands for a CPU without them."""
    return _HAS_BFLOAT16_DOTS and instruction_set() == INSTRUCTION_SETS[0]


@functools.cache
def _cpu_library(requested: str | None) -> Kernels:
    """Cached by the value of `TSFAST_CPU_ISA`, which `instruction_set` reads."""
    return open_library(library_path(instruction_set()))


def cpu_kernels() -> Kernels:
    return _cpu_library(getenv("TSFAST_CPU_ISA"))
