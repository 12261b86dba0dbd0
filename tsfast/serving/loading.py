"""Runs a saved plan with NumPy and the C++ kernels alone. It must import no torch."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open

from tsfast.host import libraries

FORMAT, FORMAT_VERSION = "tsfast plan", 1
_ALIGNMENT = 64  # bytes


def checksum_of(description: str, constants: list[np.ndarray]) -> str:
    checksum = libraries.load()[0].checksum
    parts = np.frombuffer(description.encode(), np.uint8), *constants
    each = np.array([checksum(x.ctypes.data, x.nbytes) for x in parts], np.uint64)
    return f"{checksum(each.ctypes.data, each.nbytes):016x}"


def _constants(path: str | Path) -> list[np.ndarray]:
    """Read into aligned memory. safetensors would map the file too, which doubles the peak."""
    with open(path, "rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        start, constants = file.tell(), []
        for number in range(len(header) - 1):
            first, end = header[str(number)]["data_offsets"]
            memory = np.empty(end - first + _ALIGNMENT, np.uint8)
            constants.append(memory[-memory.ctypes.data % _ALIGNMENT :][: end - first])
            file.seek(start + first)
            file.readinto(constants[-1].data)
    return constants


def _empty(view: dict[str, Any], layout: Any) -> tuple[np.ndarray, np.ndarray]:
    """A new output with the plan's strides, and the flat array that holds it."""
    (shape, strides), dtype = layout, np.dtype(view["dtype"])
    memory = np.empty(shape, dtype).ravel()
    return np.ndarray(shape, dtype, memory, 0, [n * dtype.itemsize for n in strides]), memory


def _built(layout: dict[str, Any], arguments: list[np.ndarray], outputs: list[np.ndarray]) -> Any:
    ((kind, content),) = layout.items()
    if kind == "dict":
        return {key: _built(item, arguments, outputs) for key, item in content}
    if kind in ("tuple", "list"):
        items = [_built(item, arguments, outputs) for item in content]
        return tuple(items) if kind == "tuple" else items
    return content if kind == "value" else (outputs if kind == "output" else arguments)[content]


class SavedPlan:
    """What `load_plan` returns. Call it on NumPy arrays, from any number of threads.

    Attributes:
        inputs: the name, dtype and shape of each array, in the order of the example's tensors.
        metadata: what was given to `save_plan`.
    """

    def __init__(self, description: Any, constants: list[np.ndarray], threads: int) -> None:
        self.inputs, self.metadata = description["inputs"], description["metadata"]
        self.threads, self._constants, self._variants = threads, constants, description["variants"]
        self._names = [x["name"] for x in self.inputs]
        for variant in self._variants:
            own = [(constants[i].ctypes.data, constants[i].nbytes) for i in variant["constants"]]
            variant["sequence"] = libraries.sequence(variant["table"], own)

    def __call__(self, /, *arrays: Any, **named: Any) -> Any:
        given = self._checked(arrays, named)
        dense = [*map(np.ascontiguousarray, given)]
        sizes, failure = [size for x in given for size in x.shape], None
        for variant in self._variants:
            if not (shapes := variant["sequence"].shapes(sizes)):
                continue
            made = [*map(_empty, variant["table"]["outputs"], shapes.outputs)]
            try:
                variant["sequence"].replay(dense, [x for _, x in made], shapes, self.threads)
            except RuntimeError as error:
                failure = error
                continue
            outputs = [x for x, _ in made]
            for number, x in zip(reversed(variant["changed"]), reversed(outputs), strict=False):
                np.copyto(given[number], x)
            return _built(variant["result"], given, outputs)
        if failure:
            raise ValueError(
                f"these values fail a guard of the plan ({failure}): the model's code would take "
                "another branch or raise an error. To add a branch, freeze an example that takes it"
            )
        raise ValueError(f"the plan takes no batch of {sizes[0]}")

    def _checked(self, arrays: Any, named: dict[str, Any]) -> list[np.ndarray]:
        rest = self._names[len(arrays) :]
        if len(arrays) > len(self._names) or named.keys() != set(rest):
            got = ", ".join([f"{len(arrays)} arrays", *named])
            raise TypeError(f"the plan takes {', '.join(self._names)}, and got {got}")
        given = [np.asarray(x) for x in (*arrays, *(named[name] for name in rest))]
        for x, wanted in zip(given, self.inputs, strict=True):
            name, shape = wanted["name"], wanted["shape"]
            if x.dtype != wanted["dtype"]:
                raise TypeError(f"{name} is {x.dtype}, and the plan takes {wanted['dtype']}")
            if [*x.shape] != [(*given[0].shape, 0)[0] if n == "batch" else n for n in shape]:
                taken = f"[{', '.join(map(str, shape))}]"
                raise ValueError(f"{name} has the shape {[*x.shape]}; the plan takes {taken}")
        return given


def load_plan(path: str | Path, threads: int | None = None) -> SavedPlan:
    """Opens a file of `save_plan`. That runs no code from it, and imports no torch.

    The result takes the example's tensors as NumPy arrays, by position or by name. It returns what
    the model returns, with arrays for tensors and dicts for its own classes.

    Args:
        threads: for each request. The default is `OMP_NUM_THREADS`, or else the usable cores.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if threads is None:
        threads = int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0] or cores or 1)
    if type(threads) is not int or threads < 1:
        raise ValueError(f"threads must be a positive integer, got {threads!r}")
    try:
        with safe_open(path, "np") as file:  # which checks the file's offsets
            header = file.metadata() or {}
        if header.get("format") != FORMAT:
            raise ValueError("it was not written by tsfast.save_plan")
        if int(header["format_version"]) > FORMAT_VERSION:
            raise ValueError(f"its format_version {header['format_version']} needs a newer tsfast")
        constants = _constants(path)
        if checksum_of(header["description"], constants) != header["checksum"]:
            raise ValueError("it is damaged, as its checksum does not match")
        return SavedPlan(json.loads(header["description"]), constants, threads)
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is no saved plan: {error}") from error
    except (ValueError, LookupError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from error
