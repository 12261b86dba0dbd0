"""Reads a primitive's signature from its annotations. primitive.py says what each role means."""

import functools
import itertools
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from tsfast.reference.dropout import seeded

Role = Literal[
    "plain", "strided", "constant", "addend", "linear", "bias", "weight", "layout", "saved", "seed"
]

_BY_KERNEL: tuple[Role, ...] = "plain", "strided", "bias", "weight"  # it computes their gradients
_SCHEMA_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    list[Tensor]: "Tensor[]",
    int: "SymInt",
    float: "float",
    bool: "bool",
    str: "str",
    torch.dtype: "ScalarType",
}
_NUMBERS = {"SymInt": int, "float": float, "bool": bool}


def _read(hint: Any) -> tuple[str, Sequence[Any]]:
    kind, *roles = typing.get_args(hint) if typing.get_origin(hint) is Annotated else (hint,)
    return _SCHEMA_TYPES[kind], roles or ["plain"]


class Signature:
    """What an allocator's annotations say."""

    def __init__(self, allocate: Callable[..., Any]) -> None:
        hints = typing.get_type_hints(allocate, include_extras=True)
        returned = hints.pop("return")
        arguments = [(name, *_read(hint)) for name, hint in hints.items()]
        several = typing.get_origin(returned) is tuple
        results = [
            _read(hint)[1] for hint in (typing.get_args(returned) if several else [returned])
        ]
        tensors = [(kind, roles[0]) for _, kind, roles in arguments if "Tensor" in kind]

        self.names = list(hints)
        self.arguments = ", ".join(f"{kind} {name}" for name, kind, _ in arguments)
        self.returns = f"({', '.join(['Tensor'] * len(results))})" if several else "Tensor"
        self.tensor_count = len(tensors)
        self.numbers = {
            i: _NUMBERS[kind] for i, (_, kind, _) in enumerate(arguments) if kind in _NUMBERS
        }
        self.seeds = [i for i, (_, _, roles) in enumerate(arguments) if "seed" in roles]
        self._choices = {name: roles[0] for name, _, roles in arguments if type(roles[0]) is tuple}
        self.kernel_count = sum("layout" not in roles for _, _, roles in arguments)
        self.saved = [i for i, roles in enumerate(results) if "saved" in roles]
        self.differentiable = sum("constant" not in roles for roles in results)
        self.list_at = next((i for i, (kind, _) in enumerate(tensors) if kind == "Tensor[]"), None)
        self.roles = [role for _, role in tensors]
        self.slots = functools.cache(lambda count: Slots(self.roles, self.list_at, count))

    def by_name(self, inputs: Sequence[Any]) -> dict[str, Any]:
        """As a definition takes them: a choice by its name, and a rate with its seed's mask."""
        given = dict(zip(self.names, inputs, strict=False))
        readable = {name: names[given[name]] for name, names in self._choices.items()}
        for i in self.seeds:
            rate = self.names[i].replace("seed", "p")
            readable[rate] = seeded(given.get(rate, given["p"]), inputs[i])
        return {**given, **readable}

    def kernel_inputs(self, inputs: Sequence[Any]) -> list[Any]:
        """Those that a kernel takes, with Python's own numbers for NumPy's and others."""
        numbers = self.numbers
        return [
            numbers[i](x) if i in numbers else x for i, x in enumerate(inputs[: self.kernel_count])
        ]

    def spread(self, inputs: Sequence[Any]) -> Sequence[Any]:
        """The tensors among the inputs, with the list spread out, as autograd must see them."""
        at, count = self.list_at, self.tensor_count
        return (
            inputs[:count] if at is None else (*inputs[:at], *inputs[at], *inputs[at + 1 : count])
        )


class Slots:
    """The roles of `count` spread tensors."""

    def __init__(self, roles: list[Role], list_at: int | None, count: int) -> None:
        self.roles, self._list = list(roles), None
        if list_at is not None:
            length = count - len(roles) + 1
            self.roles[list_at : list_at + 1] = [roles[list_at]] * length
            self._list = slice(list_at, list_at + length)
        self.unsaved = self.having("addend", "linear")
        self.addends = self.having("addend")
        self.by_kernel = self.having(*_BY_KERNEL)
        self.biases, self.parameters = self.having("bias"), self.having("bias", "weight")
        self._gradient_roles = [role in _BY_KERNEL for role in roles]

    def having(self, *roles: Role) -> list[int]:
        return [i for i, role in enumerate(self.roles) if role in roles]

    def gather(self, spread: Sequence[Any]) -> Sequence[Any]:
        """Undoes `Signature.spread`."""
        if (span := self._list) is None:
            return spread
        return *spread[: span.start], list(spread[span]), *spread[span.stop :]

    def kernel_gradients(self, spread: Sequence[Any]) -> list[Any]:
        """Of one gradient for each tensor, those that a backward kernel takes."""
        return list(itertools.compress(self.gather(spread), self._gradient_roles))
