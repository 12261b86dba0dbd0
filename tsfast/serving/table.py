"""Writes a plan's calls as the plain data that csrc/abi/sequence.h runs and `save_plan` stores.

A tensor becomes a dict of its `dtype`, its `layout` and its `memory`. The layout is the offset,
the sizes and the strides. The memory is 0 for the buffer, and otherwise the number of a constant.
A size may be a polynomial, which is a list of terms: see csrc/abi/sizes.h.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from tsfast.host.private import storage_key, without_autocast
from tsfast.runtime.program import Step, view_on
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.constants import Constants
from tsfast.serving.hidden import Layout, extent, revealed
from tsfast.serving.record import MOST_BUFFER_BYTES, TOO_LARGE, Unplannable
from tsfast.serving.steps import Kernel, PlanStep
from tsfast.serving.symbols import Size, as_data, is_same, upper_bound
from tsfast.serving.views import varies


def places_of(
    steps: Sequence[PlanStep], inputs: list[Tensor], outputs: list[Tensor]
) -> tuple[dict[int, Any], Any]:
    """Each storage's offset in the buffer, by first fit over lifetimes, and the buffer's size."""
    used = [step.reads() + step.writes() for step in steps]
    uses = [[x for x in xs if varies(x)] for xs in (inputs, *used, outputs)]
    last = {storage_key(x): time for time, tensors in enumerate(uses) for x in tensors}
    places: dict[int, Any] = {}
    taken: list[tuple[Any, Any, int]] = []  # start, end, time of last use
    total = 0
    for time, tensors in enumerate(uses):
        taken = [span for span in taken if span[2] >= time]
        for x in tensors:
            if (key := storage_key(x)) in places:
                continue
            size, place, number = (extent(x) // 64 + 1) * 64, 0, 0
            for start, end, _ in taken:
                if is_same(upper_bound(place + size, start), start):
                    break
                place, number = end, number + 1
            places[key], total = place, upper_bound(total, place + size)
            taken.insert(number, (place, place + size, last[key]))
    return places, total


class _InTorch:
    """An operator that has no kernel. It is called with the address of a thread's buffer."""

    def __init__(self, step: Step, table: "Table") -> None:
        # Its constants are copied, as torch may change how a watched weight holds its memory.
        parts = step.args, step.kwargs, _listed(step.results)
        self._parts = map_leaves(
            parts, Tensor, lambda x: x if varies(x) else table.shared(x.clone())
        )
        self.function, self._places, self._nbytes = step.function, table.places, table.nbytes
        self._by_address: dict[int, Any] = {}

    def __str__(self) -> str:
        return str(getattr(self.function, "operator", self.function))

    @torch.inference_mode(False)
    def _at(self, address: int) -> Any:
        memory = (ctypes.c_char * self._nbytes).from_address(address)
        buffer = torch.frombuffer(memory, dtype=torch.uint8).untyped_storage()

        def placed(x: Tensor) -> Tensor:
            return view_on(buffer, x, self._places[storage_key(x)]) if varies(x) else x

        return self._by_address.setdefault(address, map_leaves(self._parts, Tensor, placed))

    def __call__(self, address: int) -> None:
        args, kwargs, places = self._by_address.get(address) or self._at(address)
        with without_autocast():
            results = self.function(*args, **kwargs)
        for place, x in zip(places, _listed(results), strict=False):
            if place is not None:
                place.copy_(x)


def _listed(result: Any) -> list[Any]:
    return [result] if type(result) is Tensor else leaves(result, Tensor | None)


class Table:
    """`data` has the entries, and `memories` numbers the constants that they refer to."""

    def __init__(
        self, calls: Sequence[Step], inputs: list[Tensor], outputs: list[Tensor], store: Constants
    ) -> None:
        self.places, self.nbytes = places_of(calls, inputs, outputs)
        if self.nbytes > MOST_BUFFER_BYTES:
            raise Unplannable(TOO_LARGE)
        self.shared, self.memories = store.shared, dict[UntypedStorage, int]()
        self.data: dict[str, Any] = {
            "calls": [*map(self._call, calls)],
            "inputs": [*map(self._tensor, inputs)],
            "outputs": [*map(self._tensor, outputs)],
            "buffer_bytes": as_data(self.nbytes),
        }

    def _tensor(self, x: Tensor) -> dict[str, Any]:
        (shape, strides, offset), memory = Layout.of(x), 0
        if varies(x):
            offset += self.places[storage_key(x)] // x.itemsize
        else:
            storage = self.shared(revealed(x)).untyped_storage()
            memory = self.memories.setdefault(storage, len(self.memories) + 1)
        layout = [*map(as_data, (offset, *shape, *strides))]
        return {"memory": memory, "dtype": str(x.dtype).removeprefix("torch."), "layout": layout}

    def _call(self, step: Step) -> dict[str, Any]:
        if not isinstance(step, Kernel):
            return {"kernel": _InTorch(step, self), "args": [], "needs_one_part": False}
        args = map_leaves(map_leaves(step.args, Size, as_data), Tensor, self._tensor)
        is_for_any = step.function == "serve_check" and not args[2]  # one sample makes it pass
        return {"kernel": step.function, "args": args, "needs_one_part": is_for_any}


def as_text(entry: Any) -> str:
    """`float32[7·s0, 3]@64` starts at that element of the buffer. `Symbols` numbers the sizes."""
    if isinstance(entry, list) and entry and isinstance(entry[0], list):
        return " + ".join("·s".join(map(str, term)).removeprefix("1·") for term in entry)
    if isinstance(entry, list | tuple):
        return f"[{', '.join(map(as_text, entry))}]"
    if not isinstance(entry, dict):
        return str(entry)
    if "kernel" in entry:
        return f"{entry['kernel']}({', '.join(map(as_text, entry['args']))})"
    offset, *layout = map(as_text, entry["layout"])
    place = " constant" if entry["memory"] else f"@{offset}"
    return f"{entry['dtype']}{as_text(layout[: len(layout) // 2])}{place}"
