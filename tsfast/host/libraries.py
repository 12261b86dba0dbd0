"""Finds and opens what was built from csrc/. It imports no torch, as a saved plan needs none."""

import functools
import importlib
import os
import sys
from pathlib import Path
from typing import Any

FOLDER = Path(os.environ.get("TSFAST_LIBRARY_DIR") or Path(__file__).parents[1] / "backends")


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
def load() -> tuple[Any, tuple[str, ...]]:
    """The bindings, and the instruction sets that this CPU runs, best first.

    Raises an ImportError that says why there are none.
    """
    try:
        bindings = importlib.import_module("tsfast.backends._native")
        bindings.Shapes  # noqa: B018  # the newest name, which a build of older sources lacks
        found = tuple(name for name in bindings.instruction_sets() if library_path(name).exists())
        if not found:
            raise ModuleNotFoundError
        bindings.check_library(str(library_path(found[0]).resolve()))
    except (ImportError, AttributeError) as error:  # the latter from a build of older sources
        raise ImportError(_why_not(error)) from error
    return bindings, found


def chosen(instruction_sets: tuple[str, ...]) -> str:
    name = os.environ.get("TSFAST_CPU_ISA") or instruction_sets[0]
    if name not in instruction_sets:
        raise ValueError(
            f"TSFAST_CPU_ISA is {name!r}, but the kernels that were built and that this CPU runs "
            f"are {', '.join(instruction_sets)}"
        )
    return name


def sequence(table: dict[str, Any], constants: list[tuple[int, int]]) -> Any:
    """What runs a plan's table. The caller keeps its constants alive: an address and a length."""
    bindings, instruction_sets = load()
    library = library_path(chosen(instruction_sets)).resolve()
    return bindings.Sequence(str(library), table, constants)
