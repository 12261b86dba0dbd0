"""Follows a loop over experts without running it, and makes one call of `moe_mlp` in its place.

The module's own forward runs, so its router and all around the loop stay as they are. The loop gets
a made-up routing, in which every expert has tokens:

- The router's indices have a *twin* with that routing, and so do the masks made from them. The code
  holds the real tensors. Only what selects by value, or is read in Python, uses the twins.
- What the loop selects is a *phantom*. It has the right shape, and no matmul is made for it. It
  only records the layers and the gate that are applied to it.

When each token's choices have all been added to a tensor, the real mixture is added in their place.
Any other use of a phantom raises `Unfit`.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tsfast.host import private
from tsfast.rewrite.blocks.expert_shares import Picked, Shares
from tsfast.rewrite.blocks.swap import Unfit
from tsfast.rewrite.capture import calls
from tsfast.runtime.trees import leaves

_VIEWS = {
    *("view", "reshape", "flatten", "unsqueeze", "squeeze", "contiguous", "getitem"),
    *("to", "float", "type_as"),
}
_KEEP_TWINS = {
    *_VIEWS,
    *("permute", "transpose", "t", "T", "mT", "unbind", "select", "long", "bool", "one_hot"),
    *("eq", "gt", "greater", "ne", "any", "sum", "scatter", "softmax"),
}
_SELECT = {"nonzero", "argwhere", "unique"}
_READS = {name.strip("_") for name in calls.READS}


def routed_indices(name: str, args: Any, result: Any, count: int) -> Tensor | None:
    """The result of choosing the largest among `count` scores, if that is what the call did."""
    indices = result if name == "argmax" else getattr(result, "indices", None)
    if name not in ("topk", "argmax", "max") or not isinstance(indices, Tensor):
        return None
    scores = args[0].shape
    is_last_axis = scores[:-1] in (indices.shape, indices.shape[:-1])
    return indices if scores[-1:] == (count,) and is_last_axis else None


class _Known(NamedTuple):
    tensor: Tensor  # held, so that its id stays its own
    twin: Tensor | None = None  # None for a phantom
    picked: Picked | None = None  # None for a phantom of indices


@contextlib.contextmanager
def _aside() -> Iterator[None]:
    with private.without_call_tracer(), torch.no_grad():
        yield


class ExpertLoop(TorchFunctionMode):
    def __init__(self, experts: nn.ModuleList, skips_idle: bool, drops: bool) -> None:
        super().__init__()
        self.experts, self.skips_idle, self.drops = experts, skips_idle, drops
        self.shares: Shares | None = None
        self.has_pretended = self.is_done = False
        self._known: dict[int, _Known] = {}
        self._wholes: dict[int, Tensor] = {}  # the first tensor seen in each storage

    def route(self, indices: Tensor, k: int) -> None:
        with _aside():
            tokens, count = indices.numel() // k, len(self.experts)
            if tokens < count or self.has_pretended:
                return
            self.shares = Shares(self.experts, indices, tokens, k, self._wholes)
            twin = self.shares.made_up.view(indices.shape).to(indices.dtype)
        self._known = {id(indices): _Known(indices, twin)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        watcher = sys.gettrace()
        sys.settrace(None)  # a capture follows the model's lines, not these
        try:
            return self._call(func, args, kwargs or {})
        finally:
            sys.settrace(watcher)

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        spelled = calls.name_of(func)
        name = spelled.strip("_")
        known = [x for t in leaves((args, kwargs), Tensor) if (x := self._known.get(id(t)))]
        has_phantom = any(x.twin is None for x in known)
        if spelled in calls.QUESTIONS and has_phantom and not self.is_done:
            with _aside():
                return func(*args, **kwargs)
        if not has_phantom and (self.is_done or not self._goes_by_values(spelled, args, known)):
            return self._real(func, name, args, kwargs, bool(known) and not self.is_done)
        if self.is_done:
            raise Unfit("it uses an expert's tokens after the loop")
        self.has_pretended = True
        if name in ("setitem", "index_add", "index_put"):
            return self._scatter(func, spelled, args, kwargs)
        with _aside():
            return self._pretend(func, spelled, args, kwargs)

    def _goes_by_values(self, spelled: str, args: Any, known: list[_Known]) -> bool:
        name = spelled.strip("_")
        if name in ("getitem", "setitem", "masked_select"):
            masks = [x for x in leaves(args[1], Tensor) if x.dtype is torch.bool]
            return any(id(x) in self._known for x in masks)
        is_whole = any(not x.tensor.is_floating_point() for x in known)
        selects = name in _SELECT or (name == "where" and len(args) == 1)
        return (selects and bool(known)) or (spelled in calls.READS and is_whole)

    def _twins(self, values: Any) -> Any:
        def twin(x: Tensor) -> Tensor:
            known = self._known.get(id(x))
            return x if known is None or known.twin is None else known.twin

        return private.tree_map_only(Tensor, twin, values)

    def _real(self, func: Any, name: str, args: Any, kwargs: Any, has_twin: bool) -> Any:
        twins = None
        if has_twin and self._keeps_twins(name, args):
            with _aside():
                own, named = self._twins((args, kwargs))
                own = (own[0].clone(), *own[1:]) if func.__name__ == "scatter_" else own
                twins = func(*own, **named)
        result = func(*args, **kwargs)
        if self.is_done:
            return result
        with _aside():
            for x in leaves((args, result), Tensor):
                self._wholes.setdefault(private.storage_key(x), x)
            indices = routed_indices(name, args, result, len(self.experts))
            k = 1 if indices is None or name != "topk" else indices.shape[-1]
        if twins is not None:
            for x, twin in zip(leaves(result, Tensor), leaves(twins, Tensor), strict=True):
                self._known[id(x)] = _Known(x, twin)
        elif has_twin and name != func.__name__ and not func.__name__.startswith("__"):
            self._known.pop(id(args[0]), None)  # it was changed in place
        if indices is not None:
            self.route(indices, k)
        return result

    def _keeps_twins(self, name: str, args: Any) -> bool:
        if name in ("eq", "gt", "greater", "ne") and args[0].is_floating_point():
            if name == "eq" or isinstance(args[1], Tensor) or args[1] != 0 or not self.shares:
                return False  # a threshold on the gates
            self.shares.gates_are_positive |= name != "ne"
        return name in _KEEP_TWINS

    def _picked(self, x: Any) -> Picked | None:
        known = self._known.get(id(x))
        return known.picked if known else None

    def _phantom(self, result: Any, picked: Picked | None = None) -> Any:
        for x in leaves(result, Tensor):
            self._known[id(x)] = _Known(x, None, picked)
        return result

    def _taking(self, func: Any, args: Any, kwargs: Any) -> Callable[[Tensor], Tensor]:
        """The same selection from another tensor."""
        rest, named = self._twins((args[1:], kwargs))
        return lambda x: func(x, *rest, **named)

    def _pretend(self, func: Any, spelled: str, args: Any, kwargs: Any) -> Any:
        name, tensors = spelled.strip("_"), leaves((args, kwargs), Tensor)
        picks = [picked for x in tensors if (picked := self._picked(x))]
        bounds = [x for x in leaves(args, slice) if x != slice(None)]
        if not picks and name in ("getitem", "index_select") and args[0].is_floating_point():
            take = self._taking(func, args, kwargs)
            return self._phantom(take(args[0]), Picked(args[0], take))
        if not picks and all(id(x) in self._known for x in tensors) and not bounds:
            if name in {*_KEEP_TWINS, *_SELECT, *_READS, "where", "iter"}:
                own, named = self._twins((args, kwargs))
                return self._phantom(func(*own, **named))
        elif len(picks) == 2 == len(args) and not kwargs:
            result, picked = Picked.combined(name, args, picks)
            changes = name != spelled and not spelled.startswith("__")
            return self._phantom(args[0] if changes else result, picked)
        elif picks == [self._picked(args[0])] and name in _VIEWS and len(tensors) == 1:
            result = func(*args, **kwargs)
            return self._phantom(result, picks[0].viewed(self._taking(func, args, kwargs), result))
        elif picks == [self._picked(args[0])] and name == "type_as":
            return args[0]
        elif picks == [self._picked(args[0])]:
            result, picked = picks[0].through(name, args, kwargs, self.drops)
            return self._phantom(result, picked)
        raise Unfit(f"its loop calls `{name}` on an expert's tokens")

    def _scatter(self, func: Any, spelled: str, args: Any, kwargs: Any) -> Any:
        target, name = args[0], spelled.strip("_")
        value = args[3] if name == "index_add" and len(args) > 3 else args[-1]
        picked = self._picked(value)
        if self.shares is None or picked is None or kwargs not in ({}, {"accumulate": True}):
            raise Unfit("its loop stores something other than an expert's result")
        with _aside():
            reads = Tensor.index_select if name == "index_add" else Tensor.__getitem__
            take = self._taking(reads, args[: 3 if name == "index_add" else 2], {})
            adds = name == "index_add" or bool(kwargs) or picked.added_to is not None
            self.is_done = self.shares.add(picked, target, take, adds)
        if not self.is_done:
            return None if name == "setitem" else target
        y = self.shares.mixture(self.skips_idle).view(target.shape)
        if name == spelled:
            return target + y if adds else y
        target = target.add_(y) if adds else target.copy_(y)
        return None if name == "setitem" else target
