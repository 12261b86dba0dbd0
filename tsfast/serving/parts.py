"""Gives plans to a model's submodules, for the requests that the whole has none for."""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.private import CALL_SLOT, any_autocast, is_intercepted, own_call
from tsfast.serving.plan import Plan
from tsfast.serving.server import Server, running
from tsfast.serving.snapshot import Snapshot


class Part:
    """It sits in the submodule's `CALL_SLOT`, and acts only within the snapshot's own code.

    Attributes:
        example: its last call on a single tensor, while the whole model is being planned.
    """

    def __init__(self, snapshot: Snapshot, module: nn.Module, path: str) -> None:
        self.server, self.is_noting = Server(snapshot, module, path, is_part=True), True
        self.example: Any = None
        vars(module)[CALL_SLOT] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """For a module whose own `__getstate__` keeps the slot."""
        return type(None), ()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self.is_noting and args and type(args[0]) is Tensor:
            others = (*args[1:], *kwargs.values())
            self.example = (args, kwargs) if all(x is None for x in others) else None
        if (
            running.plans_parts is None
            or torch.is_grad_enabled()
            or any_autocast()
            or is_intercepted()
        ):
            return own_call(self.server.module)(*args, **kwargs)
        return self.server.serve(args, kwargs)


def install_parts(snapshot: Snapshot) -> list[Part]:
    """A layer without weights does too little to gain, and tsfast's own fuse their parts."""
    parts, skipped = [], list[str]()
    for path, module in snapshot.model.named_modules():
        prefix = f"{path}." if path else ""
        if vars(module).get(CALL_SLOT) or isinstance(module, torch.jit.ScriptModule):
            skipped.append(prefix)
        has_weights = next(module.parameters(), next(module.buffers(), None)) is not None
        if path and has_weights and not prefix.startswith(tuple(skipped)):
            parts.append(Part(snapshot, module, path))
        if type(module).__module__.startswith("tsfast."):
            skipped.append(prefix)
    return parts


def plan_rows(parts: list[Part], is_needed: bool) -> None:
    """Plans the outermost parts that treat each token alone, for any batch and any length."""
    planned: list[str] = []
    for part in parts:
        call, part.example, part.is_noting = part.example, None, False
        rank = call[0][0].dim() if call and is_needed else 0
        if rank > 2 and not part.server.name.startswith(tuple(planned)):
            sizes = [*[2] * (rank - 2), 7]
            plan = part.server.plan_example(call[0], call[1], sizes, len(sizes), is_wanted=False)
            if isinstance(plan, Plan) and len(plan.ranges) == len(sizes):
                planned.append(f"{part.server.name}.")
