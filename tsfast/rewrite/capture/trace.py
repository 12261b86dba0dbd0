"""One traced pass: its graph, what it stores on modules, and the calls that it can stand for."""

import contextlib
import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.autograd.graph import saved_tensors_hooks

from tsfast.backends.signature import signature_of
from tsfast.host import private
from tsfast.rewrite.capture import purity, structure
from tsfast.rewrite.capture.carried import Carried
from tsfast.rewrite.capture.guard import Guard, Places
from tsfast.rewrite.capture.refusal import Raised, Uncapturable
from tsfast.rewrite.capture.slots import ABSENT, Slot
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.capture.tracing import Setting, Tracer
from tsfast.rewrite.values import Modes


class Inputs:
    """Fetches the weights, buffers and dropout rates for a call, if all else is as traced."""

    def __init__(self, guard: Guard, slots: list[list[Slot]], arguments: list[Tensor]) -> None:
        self.guard, self.slots = guard, [group[0] for group in slots]
        self._places = Places(self.slots)
        self._is_tensor = [isinstance(slot.value, Tensor) for slot in self.slots]
        self._rates = [i for i, is_tensor in enumerate(self._is_tensor) if not is_tensor]
        tensors = [slot.value for slot in self.slots if isinstance(slot.value, Tensor)]
        self._signature, self._distinct = _signature(tensors), len({*map(id, tensors + arguments)})
        tied = [(i, slot) for i, group in enumerate(slots) for slot in group[1:]]
        self._tied_to, self._tied = [i for i, _ in tied], Places([slot for _, slot in tied])
        self.slots = [Slot(x.holder, x.key, None, x.name, x.owner) for x in self.slots]

    def __call__(self, arguments: list[Tensor]) -> list[Any] | None:
        if not self.guard.holds():
            return None
        tensors = values = self._places.values()
        if self._rates:
            tensors = [*itertools.compress(values, self._is_tensor)]
            if not all(0 < values[i] < 1 for i in self._rates):
                return None
        if self._tied_to:
            firsts = [values[i] for i in self._tied_to]
            if not all(map(operator.is_, self._tied.values(), firsts)):
                return None
        is_shared_as_before = len({*map(id, tensors + arguments)}) == self._distinct
        return values if is_shared_as_before and _signature(tensors) == self._signature else None

    def culprit(self) -> str:
        """For a report: what has changed, when the call is not served."""
        return self.guard.culprit() or "one of its tensors"


def _signature(tensors: list[Tensor]) -> Any:
    described = signature_of(tensors)
    if described is None:  # on a device that the kernels do not know
        return [(x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in tensors]
    return described[0]


@dataclass(eq=False)
class Trace:
    """The graph returns the tensors of `result`: what the code returns, then each stored value."""

    graph: fx.Graph
    modes: Modes
    setting: Setting
    inputs: Inputs
    values: list[Any]  # what `inputs` gave in this pass
    result: Any
    stores: list[Slot]
    saved: set[int]  # the memories that torch saves for backward
    catches: bool  # whether the code might catch an error of one of the calls
    has_effects: bool  # whether it draws numbers, or writes to an argument or to the model
    answers: list[Any]  # all that the code learned about its tensors, such as their sizes


def traces_of(
    module: nn.Module, args: Any, kwargs: Any, setting: Setting, path: str = ""
) -> list[Trace]:
    """The trace of this call; and of the next such call, if the first changes what it would find.

    It leaves the module, the arguments and the generators as they were. Raises `Uncapturable`.
    """
    arguments: list[Tensor] = []
    layout = structure.flatten((args, kwargs), arguments)
    paths = {id(part): name for name, part in module.named_modules(prefix=path)}
    found = []
    with _isolated(arguments, setting), contextlib.ExitStack() as rollbacks:
        for _ in range(2):
            state = State()
            rollbacks.callback(state.roll_back)
            found.append(_trace(Tracer(state, setting, paths), module, layout, arguments))
            if found[-1].inputs(structure.distinct(arguments)) is not None:
                return found
        raise Uncapturable(f"it changes {found[-1].inputs.culprit()} at every call")


@contextlib.contextmanager
def _isolated(arguments: list[Tensor], setting: Setting) -> Iterator[None]:
    """No randomness is used up, and no cast of a copied weight is kept."""
    gpus = {x.device.index for x in arguments if x.is_cuda}
    grad = torch.is_grad_enabled() or setting.recomputed
    with (
        torch.random.fork_rng(gpus),
        torch.inference_mode(False),
        torch.set_grad_enabled(grad),
        private.without_autocast_cache(),
    ):
        yield


def _trace(tracer: Tracer, module: nn.Module, layout: Any, arguments: list[Tensor]) -> Trace:
    state, watcher, forward = tracer.state, tracer.watcher, private.own_call(module)
    copies = {id(x): tracer.argument(x) for x in structure.distinct(arguments)}
    own = [copies[id(x)] for x in arguments]
    args, kwargs = structure.unflatten(layout, iter(own))
    watcher.modules.append(module)
    try:
        for x in (module, forward, *structure.kept_in(layout)):
            state.visit(x, type(x).__name__)
        # These hooks also keep a checkpoint from seeing the pass.
        with saved_tensors_hooks(tracer.pack, lambda x: x), tracer, watcher.watching():
            result = forward(*args, **kwargs)
    except Exception:  # the model's own code will raise it again, to the user
        raise watcher.refusal or Raised() from None
    if watcher.refusal:
        raise watcher.refusal
    if tracer.setting.recomputed and "is_grad_enabled" in watcher.user_names:
        raise Uncapturable("it asks whether gradients are on, under a checkpoint")
    after: list[Tensor] = []
    if structure.flatten((args, kwargs), after) != layout or [*map(id, after)] != [*map(id, own)]:
        raise Uncapturable("it changes one of its arguments")
    stores, outputs = _stores(state), list[Tensor]()
    returned = structure.flatten(result, outputs, lambda x: _is_new(x, state))
    stored = [structure.flatten(x.now(), outputs, lambda x: _is_new(x, state)) for x in stores]
    tracer.finish(outputs)
    carried = Carried(state, stores, [x for y in (returned, *stored) for x in structure.kept_in(y)])
    slots = [[*map(carried.relocated, group)] for group in tracer.slots]
    return Trace(
        tracer.graph,
        tracer.modes,
        tracer.setting,
        Inputs(state.guard(carried), slots, arguments),
        [group[0].value for group in tracer.slots],
        (returned, stored),
        [Slot(x.holder, x.key, None, x.name, x.owner) for x in stores],
        tracer.saved,
        tracer.catches,
        tracer.has_effects,
        tracer.answers,
    )


def _stores(state: State) -> list[Slot]:
    """The attributes of modules that the pass set. A graph can repeat no other change."""
    changes = state.changes()
    others = [x for x in changes if not isinstance(x.owner, nn.Module) or x.now() is ABSENT]
    for whole in state.changed_wholes():
        raise Uncapturable(f"it changes `{whole.name}` as it runs")
    for slot in others:
        fills_a_cache = slot.owner is None and slot.value is ABSENT
        raise Uncapturable(f"it changes `{slot.name}` as it runs", lasting=not fills_a_cache)
    return changes


def _is_new(x: Any, state: State) -> bool:
    """Whether the pass built x, so that each call must build its own."""
    if state.knows(x) or purity.is_inert(x) or isinstance(x, type):
        return False
    if structure.is_container(x) or (state.is_plain(type(x)) and not isinstance(x, nn.Module)):
        return True
    raise Uncapturable(f"it returns or stores a new {type(x).__name__}")
