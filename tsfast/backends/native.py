"""Loads the libraries built from csrc/. Each kernel takes tensors and fills its outputs."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.errors import BackendError
from tsfast.host import libraries
from tsfast.host.libraries import library_path as library_path
from tsfast.host.private import EXTENSION_PATH, constant_when_compiled
from tsfast.runtime.recorder import Address, Recorder, Whole
from tsfast.runtime.trees import leaves, map_leaves

Kernels = dict[str, Callable[..., None]]


@functools.cache
def open_library(path: Path) -> Kernels:
    return _bindings.open_library(str(path.resolve()))


FAILURE = ""  # why there are no kernels
try:
    _bindings, INSTRUCTION_SETS = libraries.load()
    _bindings.share_runtime_of(EXTENSION_PATH)
except ImportError as error:
    INSTRUCTION_SETS, FAILURE = (), str(error)
    getenv: Callable[[str], str | None] = os.getenv
    signature_of: Any = None
    Versions: Any = None

    def is_plain(value: object, shape: object, like: object) -> bool:
        """The bindings' quick test for a float32 CPU tensor of a shape. False means "not known"."""
        return False
else:
    is_plain, signature_of = _bindings.tensor_tests()
    dense_parameters, half_parameters = _bindings.dense_parameters, _bindings.half_parameters
    bind, checksum, Versions = _bindings.bind, _bindings.checksum, _bindings.Versions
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
    try:
        return libraries.chosen(INSTRUCTION_SETS)
    except ValueError as error:
        raise BackendError(str(error)) from None


# MKL runs generic AVX2 code on AMD's CPUs, even on those with AVX-512.
_HAS_WIDE_KERNELS = "avx2" in INSTRUCTION_SETS or "avx512" in INSTRUCTION_SETS
BLAS_IS_GENERIC = _HAS_WIDE_KERNELS and _bindings.is_amd() and torch.backends.mkl.is_available()
OUTRUNS_BLAS = BLAS_IS_GENERIC and "avx512" in INSTRUCTION_SETS
_HAS_BFLOAT16_DOTS = bool(INSTRUCTION_SETS) and _bindings.has_bfloat16_dots()


@constant_when_compiled
def has_bfloat16_dots() -> bool:
    """A narrower instruction set in `TSFAST_CPU_ISA` stands for a CPU without them."""
    has_dots = bool(_HAS_BFLOAT16_DOTS and INSTRUCTION_SETS)
    return has_dots and instruction_set() == INSTRUCTION_SETS[0]


@functools.cache
def _cpu_library(requested: str | None) -> Kernels:
    """Cached by the value of `TSFAST_CPU_ISA`, which `instruction_set` reads."""
    return open_library(library_path(instruction_set()))


def cpu_kernels() -> Kernels:
    return _cpu_library(getenv("TSFAST_CPU_ISA"))
