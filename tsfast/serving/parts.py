"""Gives plans to a model's submodules, for the requests that the whole has none for."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from tsfast.host.private import CALL_SLOT, any_autocast, is_intercepted, own_call
from tsfast.serving.plan import Plan
from tsfast.serving.server import Server, running
from tsfast.serving.snapshot import Snapshot

_FEWEST_WEIGHTS = 1 << 14  # a smaller layer saves less than its plan's guards take
_SLEEP_CYCLE, _CALLS_AWAKE = 256, 24  # a part without plans looks at only a few calls in many


class Part:
    """It sits in the submodule's `CALL_SLOT`, and acts only within the snapshot's own code.

    Attributes:
        example: its last call on a single tensor, while the whole model is being planned.
    """

    def __init__(self, snapshot: Snapshot, module: nn.Module, path: str) -> None:
        self.server, self.is_noting = Server(snapshot, module, path, is_part=True), True
        self.example: Any = None
        self._calls = 0  # at which it might have been planned
        vars(module)[CALL_SLOT] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """For a module whose own `__getstate__` keeps the slot."""
        return type(None), ()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self.is_noting and args and type(args[0]) is Tensor:
            others = (*args[1:], *kwargs.values())
            self.example = (args, kwargs) if all(x is None for x in others) else None
        server, self._calls = self.server, self._calls + bool(running.plans_parts)
        is_awake = running.plans_parts and self._calls % _SLEEP_CYCLE < _CALLS_AWAKE
        is_served = is_awake or (server and running.plans_parts is not None)
        if not is_served or torch.is_grad_enabled() or any_autocast() or is_intercepted():
            return own_call(server.module)(*args, **kwargs)
        return server.serve(args, kwargs)


def _is_large(module: nn.Module) -> bool:
    return (
        sum(x.numel() for x in (*module.parameters(), *module.buffers()) if not is_lazy(x))
        >= _FEWEST_WEIGHTS
    )


def install_parts(snapshot: Snapshot) -> list[Part]:
    """tsfast's own layers fuse their parts themselves."""
    parts, skipped = [], list[str]()
    for path, module in snapshot.model.named_modules():
        prefix = f"{path}." if path else ""
        if vars(module).get(CALL_SLOT) or isinstance(module, torch.jit.ScriptModule):
            skipped.append(prefix)
        may_gain = bool(module._modules) or _is_large(module)
        if path and may_gain and not prefix.startswith(tuple(skipped)):
            parts.append(Part(snapshot, module, path))
        if type(module).__module__.startswith("tsfast."):
            skipped.append(prefix)
    return parts


def plan_rows(parts: list[Part], is_needed: bool) -> None:
    """Plans the outermost parts that treat each token alone, for any batch and any length."""
    planned: list[str] = []
    for part in parts:
        call, part.example, part.is_noting = part.example, None, False
        rank = call[0][0].dim() if call and is_needed and _is_large(part.server.module) else 0
        if rank > 2 and not part.server.name.startswith(tuple(planned)):
            sizes = [*[2] * (rank - 2), 7]
            plan = part.server.plan_example(call[0], call[1], sizes, len(sizes), is_wanted=False)
            if isinstance(plan, Plan) and len(plan.ranges) == len(sizes):
                planned.append(f"{part.server.name}.")
