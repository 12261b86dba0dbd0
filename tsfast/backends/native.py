"""Loads the libraries built from csrc/. Each kernel takes tensors and fills its outputs."""

import functools
import importlib
import os
from collections.abc import Callable
from pathlib import Path

import torch  # noqa: F401  (first, so that the libraries share its OpenMP runtime)

from tsfast.backends.errors import BackendError

Kernels = dict[str, Callable[..., None]]

FOLDER = Path(os.environ.get("TSFAST_LIBRARY_DIR") or Path(__file__).parent)


def library_path(name: str) -> Path:
    return FOLDER / f"libtsfast_{name}.so"


try:
    _bindings = importlib.import_module("tsfast.backends._native")
except ImportError:
    INSTRUCTION_SETS: tuple[str, ...] = ()
    getenv: Callable[[str], str | None] = os.getenv

    def is_plain(value: object, shape: object, like: object) -> bool:
        """The bindings' quick test for a float32 CPU tensor of a shape. False means "not known"."""
        return False
else:
    is_plain = _bindings.is_plain
    getenv = _bindings.getenv  # os.getenv of an unset name takes as long as a small kernel
    INSTRUCTION_SETS = tuple(s for s in _bindings.instruction_sets() if library_path(s).exists())


@functools.cache
def open_library(path: Path) -> Kernels:
    return _bindings.open_library(str(path.resolve()))


def instruction_set() -> str:
    """The one named by `TSFAST_CPU_ISA`, or else the best that this CPU runs."""
    name = os.environ.get("TSFAST_CPU_ISA") or INSTRUCTION_SETS[0]
    if name not in INSTRUCTION_SETS:
        raise BackendError(
            f"TSFAST_CPU_ISA is {name!r}, but this machine runs {', '.join(INSTRUCTION_SETS)}"
        )
    return name


@functools.cache
def _cpu_library(requested: str | None) -> Kernels:
    """Cached by the value of `TSFAST_CPU_ISA`, which `instruction_set` reads."""
    return open_library(library_path(instruction_set()))


def cpu_kernels() -> Kernels:
    return _cpu_library(getenv("TSFAST_CPU_ISA"))
