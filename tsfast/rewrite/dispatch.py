"""Serves each call of a module by a captured graph, or else by the module's own code.

Every module of an accelerated model has a dispatcher. A graph holds the submodules' calls too,
so theirs come into play only under a parent that runs as Python, or that is never called.
"""

import contextlib
import enum
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.compiler import is_dynamo_compiling

from tsfast.host import private
from tsfast.host.interception import saved_tensor_hooks
from tsfast.host.private import CALL_SLOT, in_autograd_function, own_call
from tsfast.rewrite import blocks
from tsfast.rewrite.capture.calls import Miss
from tsfast.rewrite.capture.draws import Repeating
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.watching import ModuleCall
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.checkpoints import recomputing_hook
from tsfast.rewrite.graphs import DISTINCT_SIZES, Graphs
from tsfast.rewrite.invocation import Invocation, describe
from tsfast.rewrite.isolation import is_strict
from tsfast.rewrite.masks import call_in_scope, scope_count, shared_masks, torch_masks
from tsfast.rewrite.shared import Shared
from tsfast.runtime.cache import SIGHTINGS

# A module whose graphs save less time than its dispatcher takes goes to sleep for many calls. The
# dispatcher's times are in nanoseconds, for code that a training step has pushed out of the cache.
_TIME_FOR_A_MISS, _TIME_FOR_A_HIT, _TIME_WITHOUT_GRADIENTS = 200e3, 45e3, 15e3
_MOST_LOSS, _FEWEST_ASLEEP, _MOST_ASLEEP = 2 * DISTINCT_SIZES * _TIME_FOR_A_MISS, 256, 2048
_MAY_DROP = (nn.modules.dropout._DropoutNd, nn.RNNBase, nn.MultiheadAttention)
_UNSERVED: Any = object()


class _Turn(enum.Enum):
    """When the submodules of a module that runs as Python are captured."""

    NOT_YET = enum.auto()  # it may soon have a graph of its own
    ONCE_THEY_RECUR = enum.auto()
    NOW = enum.auto()
    NEVER = enum.auto()  # this repeats a traced call, in which they ran as Python too


class _Thread(threading.local):
    turn = _Turn.ONCE_THEY_RECUR


_thread = _Thread()


class Dispatcher:
    """Takes each call of one module. It sits in `CALL_SLOT`, so the module keeps its class.

    The graphs refer to the module's attributes. They go with the module, so that its weights are
    freed at once and not by the next garbage collection.
    """

    def __init__(self, module: nn.Module, path: str, shared: Shared, is_block: bool) -> None:
        self.path, self.shared = path, shared
        self.is_excluded = bool(shared.options.naming(path, module))
        self.graphs = Graphs(path, shared, is_block)
        self.module: Callable[[], Any] = weakref.ref(module, self.graphs.clear)
        self._counts = {"graph": 0, "python": 0}
        self._scope = shared_masks(shared.has_small_masks)
        self._balance = _MOST_LOSS / 2  # the time saved since it last slept
        self._calls_since_graph, self._calls_to_sleep, self._next_sleep = 0, 0, _FEWEST_ASLEEP

    def __reduce__(self) -> tuple[Any, ...]:
        """For a module whose own `__getstate__` keeps the slot. A copy captures its own graphs."""
        acceleration = getattr(self.module(), "__dict__", {}).get(Shared.ATTRIBUTE)
        return (getattr, (acceleration, "root")) if acceleration else (type(None), ())

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if is_dynamo_compiling():
            return own_call(self.module())(*args, **kwargs)
        module, shared = private.called_module(self.module()), self.shared
        if self._calls_to_sleep > 0 and not (saved_tensor_hooks() or in_autograd_function()):
            self._calls_to_sleep -= 1
            self._counts["python"] += 1
            return call_in_scope(self._scope, module, args, kwargs)
        if self.is_excluded:
            if tracer := private.call_tracer():
                tracer.watcher.refuse(Uncapturable(f"`{self.path}` is excluded"), is_safe=True)
            with torch_masks():
                return own_call(module)(*args, **kwargs)
        self._calls_to_sleep = 0
        shared.recomputations.note_call()
        with shared_masks(shared.has_small_masks):
            # A shallow copy shares the slot, as under `DataParallel`.
            is_plain = module is not self.module() or _thread.turn is _Turn.NEVER
            if not (call := None if is_plain else describe(module, args, kwargs)):
                return own_call(module)(*args, **kwargs)
            graphs = self.graphs.fitting(call)
            if hook := recomputing_hook():
                return self._under_checkpoint(module, call, list(graphs), hook)
            if (result := self._serve(module, call, graphs)) is not _UNSERVED:
                return result
            if self._is_due(call):
                return self._capture(module, call, _Turn.NOT_YET)
            return self._run_python(module, call, self._inner_turn(call))

    def wake(self) -> None:
        self._balance, self._calls_to_sleep = max(self._balance, 0), 0

    def _under_checkpoint(self, module: nn.Module, call: Invocation, graphs: Any, hook: Any) -> Any:
        pending, key = self.shared.recomputations, (self.path, call.signature)
        earlier = pending.paths_of(key)
        is_new = not earlier and private.backward_pass_number() < 0
        if is_new and all(x.inputs(call.tensors) is None for x in graphs) and self._is_due(call):
            pending.add(key, None, hook)
            return self._capture(module, call, _Turn.NEVER)
        graphs = earlier[0] if earlier else graphs
        pending.add(key, graphs, hook)
        if graphs and (result := self._serve(module, call, graphs)) is not _UNSERVED:
            return result
        turn = _Turn.NEVER if graphs is None else self._inner_turn(call)
        return self._run_python(module, call, turn)

    def _is_due(self, call: Invocation) -> bool:
        waits = _thread.turn is _Turn.NOT_YET and not self.graphs.is_block
        if waits or private.dispatch_modes():
            return False
        return self.graphs.is_due(call, at_once=_thread.turn is _Turn.NOW)

    def _inner_turn(self, call: Invocation) -> _Turn:
        if self.graphs.is_hopeless(call):
            return _Turn.NOW
        return _Turn.NOT_YET if self._calls_since_graph < 2 * SIGHTINGS else _thread.turn

    def _serve(self, module: nn.Module, call: Invocation, graphs: list[Captured]) -> Any:
        for graph in graphs:
            if (inputs := graph.inputs(call.tensors)) is not None:
                break
        else:
            return _UNSERVED
        state = torch.get_rng_state() if graph.may_restart_after_draws else None
        try:
            outputs = graph.function(*call.tensors, *inputs)
        except Exception as error:
            is_miss = isinstance(error, Miss)
            if not is_miss and (graph.has_effects or private.ends_recomputation(error)):
                raise
            self.graphs.note_miss(graph, call, error.args[0] if is_miss else self.path)
            fault = error if is_strict() and not is_miss and not graph.catches else None
        else:
            self._counts["graph"] += 1
            self.graphs.note_hit(graph)
            self._calls_since_graph = 0
            own_time = _TIME_FOR_A_HIT if call.mode[1] else _TIME_WITHOUT_GRADIENTS
            self._note_saved(module, graph.saved_time - own_time)
            return graph.finish(outputs)
        # The module's own code takes the other branch, catches that error, or raises it itself.
        with contextlib.nullcontext() if state is None else Repeating(state):
            result = self._run_python(module, call, _Turn.ONCE_THEY_RECUR)
        if fault:
            raise fault
        return result

    def _note_saved(self, module: nn.Module, time: float) -> None:
        """Sleeps after too great a loss, but not between the two passes of a checkpoint."""
        self._balance += time
        shared = self.shared
        if self._balance > -_MOST_LOSS or shared.any_size or shared.recomputations.are_pending():
            return
        self._balance, self._calls_to_sleep = 0, self._next_sleep
        self._next_sleep = min(4 * self._next_sleep, _MOST_ASLEEP)
        if self._may_leave(module):
            vars(module)[CALL_SLOT] = None

    def _run_python(
        self, module: nn.Module, call: Invocation, turn: _Turn, traces: bool = False
    ) -> Any:
        """`turn` applies to the submodules; in a traced call, only after the tracer gives up."""
        self._counts["python"] += 1
        self.shared.report.calls[self.path] = self._counts
        self._calls_since_graph += 1
        self._note_saved(module, -_TIME_FOR_A_MISS)
        outer, _thread.turn = _thread.turn, turn
        try:
            if traces:
                return self.graphs.capture(module, call)
            return own_call(module)(*call.args, **call.kwargs)
        finally:
            _thread.turn = outer

    def _capture(self, module: nn.Module, call: Invocation, turn: _Turn) -> Any:
        install(module, self.path, self.shared)  # it may have new submodules
        return self._run_python(module, call, turn, traces=True)

    def prepare(self, module: nn.Module, args: Any, kwargs: Any) -> list[ModuleCall]:
        """Captures ahead of the call. If that fails, returns the calls that the module makes."""
        if self.is_excluded or not (call := describe(module, args, kwargs)):
            return []
        self.shared.report.calls[self.path] = self._counts
        with shared_masks(self.shared.has_small_masks):
            return self.graphs.capture_example(module, call)

    def _may_leave(self, module: nn.Module) -> bool:
        """torch's own layers need no dispatcher while they sleep, unless they draw masks."""
        is_torchs = type(module).__module__.startswith("torch.") and bool(self.path)
        may_drop = isinstance(module, _MAY_DROP) or private.has_hooks(module)
        can_return = not module._modules or scope_count() > 1  # at an outer module's capture
        return is_torchs and not may_drop and can_return


def children_of(module: nn.Module) -> dict[str, nn.Module]:
    """Also of a module that is still being unpickled."""
    return {name: x for name, x in vars(module).get("_modules", {}).items() if x is not None}


def install(module: nn.Module, path: str, shared: Shared, is_ours: bool = False) -> None:
    """Gives a dispatcher to each module in it. tsfast's own layers fuse their parts themselves."""
    present, children = vars(module).get(CALL_SLOT), children_of(module)
    is_compiled = not isinstance(present, Dispatcher | None) or "_orig_mod" in children
    if is_compiled or isinstance(module, torch.jit.ScriptModule):
        return
    home = type(module).__module__.partition(".")[0]
    is_ours = home == "tsfast" or (is_ours and home == "torch")
    is_excluded = bool(shared.options.naming(path, module))
    is_block = "_modules" in vars(module) and blocks.is_block(module)
    is_wanted = not is_ours and (shared.options.graphs is not False or is_block)
    if (is_excluded or is_wanted) and (present is None or present.module() is not module):
        vars(module)[CALL_SLOT] = Dispatcher(module, path, shared, is_block)
    elif present:
        present.wake()
    for name, child in {} if is_excluded else children.items():
        install(child, f"{path}.{name}".lstrip("."), shared, is_ours)
