"""Names the argument in which a request that the model refused differs from the example."""

import inspect
from typing import Any

from torch import Tensor, nn

from tsfast.rewrite.capture import structure


class ExampleRequest:
    def __init__(self, model: nn.Module, args: Any, kwargs: Any) -> None:
        self._signature = inspect.signature(model.forward)
        self._kinds = {name: (x.shape, x.dtype, x.device) for name, x in self._named(args, kwargs)}
        structure.flatten((args, kwargs), tensors := list[Tensor]())
        names = {id(x): name for name, x in self._named(args, kwargs)}
        self.names = [names[id(x)] for x in tensors]
        if not self._kinds:
            raise ValueError("example_inputs must hold at least one tensor")

    def _named(self, args: Any, kwargs: Any) -> list[tuple[str, Tensor]]:
        named = []
        for name, value in self._signature.bind(*args, **kwargs).arguments.items():
            structure.flatten(value, found := list[Tensor]())
            named += [(name if x is value else f"{name}[{i}]", x) for i, x in enumerate(found)]
        return named

    def explained(self, error: Exception, args: Any, kwargs: Any) -> Exception | None:
        """The error to raise in its place, if a dtype or a size beyond the batch's differs."""
        try:
            named = self._named(args, kwargs)
        except TypeError:  # Python's own message names the argument
            return None
        for name, x in named:
            shape, dtype, device = self._kinds.get(name, (x.shape, x.dtype, x.device))
            if (x.dtype, x.device) != (dtype, device):
                given = (
                    f"{name} is {x.dtype} on {x.device}, and the example was {dtype} on {device}"
                )
                return TypeError(f"{given}. The model refused it: {error}")
            if x.dim() != len(shape) or x.shape[1:] != shape[1:]:
                wanted = ", ".join(["batch", *map(str, shape[1:])] if shape else [])
                given = f"{name} has the shape {list(x.shape)}, and the example had [{wanted}]"
                return ValueError(f"{given}. The model refused it: {error}")
        return None
