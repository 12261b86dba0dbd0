"""A base for layers that keep results of their last forward pass as attributes."""

import weakref
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from tsfast.host.private import is_exporting, is_transformed, keeps_graph
from tsfast.ops.core.opaque import is_captured


def _detach(layer: weakref.ref[nn.Module], name: str, result_id: int, *_: Any) -> None:
    """A hook on a result's node. It refers weakly, as a cycle through a node is never collected."""
    own = getattr(layer(), "__dict__", {})
    if id(own.get(name)) == result_id and not keeps_graph():
        own[name] = own[name].detach()


class KeepsResults(nn.Module):
    """Pickles and deep-copies the attributes named in `results` without their autograd graph."""

    results: ClassVar[tuple[str, ...]] = ()

    def keep(self, **results: Tensor) -> None:
        """Stores results, except in an exported graph, which has no attributes to put them in."""
        if not is_exporting():
            self.store(**results)

    def store(self, **results: Tensor) -> None:
        """Stores results that the same forward pass will read.

        A result lets go of its autograd graph once a backward pass has used that up. Otherwise the
        next step would reuse its nodes for the weights, with the stream on which they were made.
        """
        for name, value in results.items():
            if torch.compiler.is_compiling() or is_captured():
                setattr(self, name, value)
                continue
            self.__dict__[name] = value
            if value.grad_fn is not None and not is_transformed():
                value.grad_fn.register_hook(partial(_detach, weakref.ref(self), name, id(value)))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in self.results:
            if isinstance(state.get(name), Tensor):
                state[name] = state[name].detach()
        return state
