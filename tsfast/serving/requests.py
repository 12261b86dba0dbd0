"""The arguments of one call: their signature, their names, and copies at other sizes."""

import contextlib
import inspect
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsfast.host.private import version_of
from tsfast.rewrite.capture import structure


def signature_of(layout: Any, tensors: list[Tensor]) -> Any:
    """A request's *kind*, which all requests to one plan have in common, and then its shapes."""
    described = [(x.dim(), x.dtype, x.is_cpu, type(x)) for x in tensors]
    return (layout, torch.get_default_dtype(), *described), *[x.shape for x in tensors]


class Request(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def tensors(self) -> list[Tensor]:
        return structure.of_call(*self)[1]

    @property
    def signature(self) -> Any:
        return signature_of(*structure.of_call(*self))

    def named(self, model: nn.Module) -> dict[str, Tensor]:
        """Its tensors, by the model's names for them."""
        named: dict[str, Tensor] = {}
        bound = inspect.signature(model.forward).bind(*self.args, **self.kwargs)
        for name, value in bound.arguments.items():
            structure.flatten(value, found := list[Tensor]())
            named |= {name if x is value else f"{name}[{i}]": x for i, x in enumerate(found)}
        return named

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Request":
        layout = structure.flatten(self, given := list[Tensor]())
        new = dict(zip(map(id, self.tensors), tensors, strict=True))
        return structure.unflatten(layout, (new[id(x)] for x in given))

    def copied(self) -> "Request":
        """For a pass that the caller did not ask for, which may change its arguments in place."""
        copies = [x.detach().requires_grad_(x.requires_grad).clone() for x in self.tensors]
        return self.with_tensors(copies)

    @contextlib.contextmanager
    def contiguous(self) -> Iterator["Request"]:
        """As a plan takes it. An argument with gaps is copied, and written back if it changes."""
        args, kwargs = self
        given = [x for x in (*args, *kwargs.values()) if type(x) is Tensor and not x.is_sparse]
        with torch.inference_mode(False):
            own = {id(x): x.detach().contiguous() for x in given if not x.is_contiguous()}
        named = {name: own.get(id(x), x) for name, x in kwargs.items()}
        try:
            yield Request(tuple(own.get(id(x), x) for x in args), named)
        finally:
            for x in given:
                if id(x) in own and version_of(copy := own[id(x)]):
                    x.copy_(copy) if x.shape == copy.shape else x.set_(copy)  # type: ignore[call-overload]

    def resized(self, sizes: Sequence[int]) -> "Request":
        """A copy with these sizes, one tensor after the other. Its values repeat as needed."""
        rest, found = iter(sizes), []
        for x in (x.detach().clone() for x in self.tensors):
            for axis, old in enumerate(x.shape):
                x = x.index_select(axis, torch.arange(next(rest), device=x.device) % old)
            found.append(x)
        return self.with_tensors(found)

    def at_another_batch(self) -> "Request | None":
        """With one sample, or else with a number of them that is unlike its other sizes.

        None if its tensors have no batch axis in common.
        """
        tensors = self.tensors
        if not all(x.numel() and x.dim() and len(x) == len(tensors[0]) for x in tensors):
            return None
        unlike = next(n for n in itertools.count(3, 2) if all(x.numel() % n for x in tensors))
        batch = unlike if len(tensors[0]) == 1 else 1
        return self.resized([n for x in tensors for n in (batch, *x.shape[1:])])
