"""Records, replays and diverts random draws, so that no process-wide generator is ever rewound."""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import enable_reentrant_dispatch

from tsfast.host import private
from tsfast.rewrite.capture.refusal import Miss
from tsfast.rewrite.values import Modes
from tsfast.runtime.trees import leaves, map_leaves

_SWITCHES = ("dropout_p", "dropout", "train", "training")


def is_draw(operator: Any, args: Any, kwargs: Any) -> bool:
    if torch.Tag.nondeterministic_seeded not in operator.tags:
        return False
    given = private.arguments_of(operator, args, kwargs)
    return all(given.get(name) is None or given[name] for name in _SWITCHES)


@functools.cache
def _with_generator(operator: Any) -> Any:
    """The overload that takes a generator beside the same arguments, if there is one."""

    def arguments(overload: Any) -> dict[str, str]:
        return {x.name: str(x.type) for x in private.schema_of(overload).arguments}

    packet, wanted = operator.overloadpacket, arguments(operator)
    for overload in (operator, *(getattr(packet, name) for name in packet.overloads())):
        found = arguments(overload)
        if "generator" in found and found == wanted | {"generator": found["generator"]}:
            return overload
    return None


def _diverted(operator: Any, args: Any, kwargs: Any) -> Any:
    """The overload by which another generator can make this draw, if there is one."""
    devices = [x.device for x in leaves(args)] + [torch.device(kwargs.get("device") or "cpu")]
    return _with_generator(operator) if all(x.type == "cpu" for x in devices) else None


def _passed_on(operator: Any, args: Any, kwargs: Any) -> Any:
    """In inference mode a composite operator, such as `einsum`, reaches a dispatch mode whole.
    torch switches autocast off there, and the operator's parts still need it."""
    if not torch.is_inference_mode_enabled():
        return operator(*args, **kwargs)
    with enable_reentrant_dispatch():
        modes = Modes.now()
    with modes.applied():
        return operator(*args, **kwargs)


class Recording(private.LightMode):
    """Keeps the result of each draw, and notes the storages that operators write to.

    Args:
        is_private: draws from a generator of its own, or gives zeros where that is impossible.
    """

    def __init__(self, is_private: bool) -> None:
        super().__init__()
        self.draws: list[tuple[Any, Any]] = []
        self.written: set[int] = set()
        self.can_be_repeated = True  # by `Repeating`
        self._generator = torch.Generator() if is_private else None

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.written.update(map(private.storage_key, leaves(private.written_by(op, args, kwargs))))
        if not is_draw(op, args, kwargs):
            return _passed_on(op, args, kwargs)
        diverted = _diverted(op, args, kwargs)
        self.can_be_repeated &= diverted is not None
        if self._generator is None:
            result = _passed_on(op, args, kwargs)
        elif diverted:
            result = diverted(*args, **kwargs | {"generator": self._generator})
        else:
            result = _zeros_for(op, args, kwargs)
        self.draws.append((op, map_leaves(result, Tensor, Tensor.clone)))
        return result


def _zeros_for(operator: Any, args: Any, kwargs: Any) -> Any:
    if written := private.written_by(operator, args, kwargs):
        return written[0].zero_()
    device = kwargs.get("device") or next((x.device for x in leaves(args)), "cpu")
    args = map_leaves(args, Tensor, lambda x: torch.empty_like(x, device="meta"))
    shaped = operator(*args, **kwargs | ({"device": "meta"} if "device" in kwargs else {}))
    return map_leaves(shaped, Tensor, lambda x: torch.zeros_like(x, device=device))


class Replaying(private.LightMode):
    """Gives the recorded results in place of draws. Raises `Miss` at any other draw."""

    def __init__(self, draws: Iterable[tuple[Any, Any]]) -> None:
        super().__init__()
        self.rest = list(draws)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not is_draw(op, args, kwargs):
            return _passed_on(op, args, kwargs)
        if not self.rest or self.rest[0][0] is not op:
            raise Miss("")
        result = self.rest.pop(0)[1]
        if written := private.written_by(op, args, kwargs):
            return written[0].copy_(result)
        return map_leaves(result, Tensor, Tensor.clone)


class Repeating(private.LightMode):
    """For Python that takes over from a graph: it first gets the draws that the graph used up.

    Args:
        state: that of the CPU's generator when the graph started.
    """

    def __init__(self, state: Tensor) -> None:
        super().__init__()
        self._generator, self._end = torch.Generator(), torch.get_rng_state()
        self._generator.set_state(state)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_shared = is_draw(op, args, kwargs) and kwargs.get("generator") is None
        diverted = is_shared and _diverted(op, args, kwargs)
        if diverted and not torch.equal(self._generator.get_state(), self._end):
            return diverted(*args, **kwargs | {"generator": self._generator})
        return _passed_on(op, args, kwargs)
