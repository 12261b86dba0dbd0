"""One call of a module: its arguments, and the signature under which its graphs are kept."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import nn

from tsfast.backends.selection import choices
from tsfast.host.private import default_device, is_intercepted
from tsfast.rewrite.capture import structure
from tsfast.rewrite.values import Modes


class Invocation:
    """A call's arguments. `signature` holds their shapes, and torch's modes and defaults."""

    def __init__(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        layout, tensors = structure.of_call(args, kwargs)
        described = [
            (x.shape, x.stride(), x.dtype, x.device, type(x), x.requires_grad) for x in tensors
        ]
        defaults = torch.get_default_dtype(), default_device()
        backends, modes = choices(not tensors or tensors[0].is_cpu), Modes.now()
        self.module, self.args, self.kwargs, self.tensors = module, args, kwargs, tensors
        self.mode = module.training, modes.grad
        self.rows: range | None = None  # the sizes that its graph is to serve, if more than its own
        switches = type(module), self.mode, modes.autocast, torch.is_inference_mode_enabled()
        self.signature: tuple[Any, ...] = ((layout, switches, defaults, backends), *described)

    def row_range(self) -> range | None:
        """The range between two powers of two that holds the size of every tensor's first axis."""
        rows = {x.shape[0] if x.dim() else 0 for x in self.tensors}
        if len(rows) != 1 or min(rows) < 2:
            return None
        bits = min(rows).bit_length()
        return range(2 ** (bits - 1), 2**bits)

    def signature_for(self, rows: range | None) -> Hashable:
        """The signature that all such calls share, whatever their size within the range."""
        if rows is None:
            return self.signature
        setting, *described = self.signature
        return rows, setting, *[(shape[1:], *rest) for shape, *rest in described]

    def signature_without_sizes(self) -> Hashable:
        setting, *described = self.signature
        return setting, *[(len(shape), *rest) for shape, _, *rest in described]

    def hashes(self) -> tuple[int, int]:
        """Of its signature and of its range's. Unlike those, they keep no argument alive."""
        return hash(self.signature), hash(self.signature_for(self.row_range()))

    def title(self, path: str) -> str:
        shapes = [[*map(str, x.shape)] for x in self.tensors]
        if rows := self.rows:
            shapes = [[f"{rows[0]} to {rows[-1]}", *shape[1:]] for shape in shapes]
        listed = ", ".join(f"[{', '.join(shape)}]" for shape in shapes)
        mode = "training" if self.mode[0] else "evaluation"
        gradients = "" if self.mode[1] else ", without gradients"
        return f"{path or '(the model)'} on {listed} in {mode}{gradients}"


def describe(module: nn.Module, args: Any, kwargs: Any) -> Invocation | None:
    """None for a call that can have no graph."""
    try:
        call = None if is_intercepted() else Invocation(module, args, kwargs)
    except RuntimeError:  # from a tensor without strides
        return None
    return call if call and call.tensors else None
