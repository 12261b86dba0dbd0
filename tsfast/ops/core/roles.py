"""Reads a primitive's signature from its annotations. primitive.py says what each role means."""

import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.reference.dropout import seeded

_GROUPS = {
    "by kernel": ("plain", "strided", "bias", "weight"),  # it computes their gradients
    "unsaved": ("addend", "linear"),
    "parameter": ("bias", "weight"),
    **{role: (role,) for role in ("strided", "addend", "bias")},
}
_TENSORS: dict[Any, str] = {Tensor: "Tensor", Tensor | None: "Tensor?", list[Tensor]: "Tensor[]"}
_NUMBERS: dict[Any, str] = {int: "SymInt", float: "float", bool: "bool"}
_SCHEMA_TYPES = _TENSORS | _NUMBERS | {str: "str", torch.dtype: "ScalarType"}


def _roles(hint: Any) -> tuple[Any, ...]:
    return getattr(hint, "__metadata__", ("plain",))


class Signature:
    """What an allocator's annotations say."""

    def __init__(self, allocate: Callable[..., Any]) -> None:
        hints = typing.get_type_hints(allocate, include_extras=True)
        returned = hints.pop("return")
        several = typing.get_origin(returned) is tuple
        results = [*map(_roles, typing.get_args(returned) if several else [returned])]
        self.returns = f"({', '.join(['Tensor'] * len(results))})" if several else "Tensor"
        self.saved = [i for i, roles in enumerate(results) if "saved" in roles]
        self.differentiable = sum("constant" not in roles for roles in results)

        types = typing.get_type_hints(allocate)
        roles = {name: _roles(hint) for name, hint in hints.items()}
        self.names = names = list(hints)
        self.arguments = ", ".join(f"{_SCHEMA_TYPES[types[name]]} {name}" for name in names)
        self.roles: list[str] = [roles[name][0] for name in names if types[name] in _TENSORS]
        self.tensor_count = len(self.roles)
        self.by_kernel = [role in _GROUPS["by kernel"] for role in self.roles]
        self.kernel_count = sum("layout" not in roles[name] for name in names)
        self.seeds = [i for i, name in enumerate(names) if "seed" in roles[name]]
        self._choices = {name: roles[name][0] for name in names if type(roles[name][0]) is tuple}
        self._numbers = [types[name] if types[name] in _NUMBERS else None for name in names]
        self._list_at = next((i for i, x in enumerate(names) if types[x] == list[Tensor]), None)
        self.slots = functools.cache(self._slots)

    def by_name(self, inputs: Sequence[Any]) -> dict[str, Any]:
        """As a definition takes them: a choice by its name, and a rate with its seed's mask."""
        given = dict(zip(self.names, inputs, strict=False))
        readable = {name: names[given[name]] for name, names in self._choices.items()}
        for i in self.seeds:
            rate = self.names[i].replace("seed", "p")
            readable[rate] = seeded(given.get(rate, given["p"]), inputs[i])
        return given | readable

    def kernel_inputs(self, inputs: Sequence[Any]) -> list[Any]:
        """Those that a kernel takes. NumPy's numbers are converted to Python's."""
        pairs = zip(inputs[: self.kernel_count], self._numbers, strict=False)
        return [number(x) if number else x for x, number in pairs]

    def spread(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """The tensors among the inputs, with the list spread out, as autograd must see them."""
        if (at := self._list_at) is None:
            return inputs[: self.tensor_count]
        return *inputs[:at], *inputs[at], *inputs[at + 1 : self.tensor_count]

    def gather(self, tensors: Sequence[Any]) -> Sequence[Any]:
        """Undoes `spread`."""
        if (at := self._list_at) is None:
            return tensors
        end = at + len(tensors) - self.tensor_count + 1
        return *tensors[:at], list(tensors[at:end]), *tensors[end:]

    def _slots(self, count: int) -> dict[str, list[int]]:
        """Of `count` spread tensors, the positions of those in each of `_GROUPS`."""
        roles = list(self.roles)
        if (at := self._list_at) is not None:
            roles[at : at + 1] *= count - self.tensor_count + 1
        return {name: [i for i in range(count) if roles[i] in _GROUPS[name]] for name in _GROUPS}
