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
from tsfast.rewrite.capture.draws import Repeating
from tsfast.rewrite.capture.refusal import Miss, Uncapturable, is_strict
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.checkpoints import recomputing_hook
from tsfast.rewrite.graph_cache import DISTINCT_SIZES, GraphCache, Shared
from tsfast.rewrite.invocation import Invocation, describe
from tsfast.rewrite.masks import call_in_scope, scope_count, shared_masks, torch_masks
from tsfast.runtime.cache import SIGHTINGS

ACCELERATION = "_tsfast_acceleration"  # the attribute of an accelerated model
# A module whose graphs save less time than its dispatcher takes goes to sleep for many calls. The
# dispatcher's times are in nanoseconds, for code that a training step has pushed out of the cache.
_TIME_FOR_A_MISS, _TIME_FOR_A_HIT, _TIME_WITHOUT_GRADIENTS = 200e3, 45e3, 15e3
_MOST_LOSS, _FEWEST_ASLEEP, _MOST_ASLEEP = 2 * DISTINCT_SIZES * _TIME_FOR_A_MISS, 256, 2048
_MAY_DROP = (nn.modules.dropout._DropoutNd, nn.RNNBase, nn.MultiheadAttention)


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
        self.graphs = GraphCache(path, shared, is_block)
        self.module: Callable[[], Any] = weakref.ref(module, self.graphs.clear)
        self.counts = {"graph": 0, "python": 0}
        self._scope = shared_masks(shared.has_small_masks)
        self._balance = _MOST_LOSS / 2  # the time saved since it last slept
        self._calls_since_graph, self._calls_to_sleep, self._next_sleep = 0, 0, _FEWEST_ASLEEP

    def __reduce__(self) -> tuple[Any, ...]:
        """For a module whose own `__getstate__` keeps the slot. A copy captures its own graphs."""
        acceleration = getattr(self.module(), "__dict__", {}).get(ACCELERATION)
        return (getattr, (acceleration, "root")) if acceleration else (type(None), ())

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if is_dynamo_compiling():
            return own_call(self.module())(*args, **kwargs)
        module, shared = private.called_module(self.module()), self.shared
        if self._calls_to_sleep > 0 and not (saved_tensor_hooks() or in_autograd_function()):
            self._calls_to_sleep -= 1
            self.counts["python"] += 1
            return call_in_scope(self._scope, module, args, kwargs)
        if self.is_excluded:
            if tracer := private.call_tracer():
                tracer.python.refuse(Uncapturable(f"`{self.path}` is excluded"), is_safe=True)
            with torch_masks():
                return own_call(module)(*args, **kwargs)
        self._calls_to_sleep = 0
        shared.recomputations.note_call()
        with shared_masks(shared.has_small_masks):
            # A shallow copy shares the slot, as under `DataParallel`.
            is_plain = module is not self.module() or _thread.turn is _Turn.NEVER
            call = None if is_plain else describe(module, args, kwargs)
            return self._dispatch(call) if call else own_call(module)(*args, **kwargs)

    def wake(self) -> None:
        self._balance, self._calls_to_sleep = max(self._balance, 0), 0

    def _dispatch(self, call: Invocation) -> Any:
        graphs: list[Captured] | None = self.graphs.fitting(call)
        hook, is_repeated = recomputing_hook(), False
        if hook:
            earlier = self.shared.recomputations.paths_of((self.path, call.signature))
            is_repeated = bool(earlier) or private.backward_pass_number() >= 0
            graphs = earlier[0] if earlier else list(graphs or ())
        inputs = None
        for graph in graphs or ():
            if (inputs := graph.inputs(call.tensors)) is not None:
                break
        traces = inputs is None and not is_repeated and self._is_due(call)
        if hook:
            graphs = None if traces else graphs
            self.shared.recomputations.add((self.path, call.signature), graphs, hook)
        if inputs is not None:
            return self._run_graph(call, graph, inputs)
        if graphs is None:
            turn = _Turn.NEVER
        elif not traces and (graphs or (self.path, call.mode) in self.shared.refused):
            turn = _Turn.NOW
        else:
            is_early = traces or self._calls_since_graph < 2 * SIGHTINGS
            turn = _Turn.NOT_YET if is_early else _thread.turn
        return self._run_python(call, turn, traces)

    def _is_due(self, call: Invocation) -> bool:
        waits = _thread.turn is _Turn.NOT_YET and not self.graphs.is_block
        if waits or private.dispatch_modes():
            return False
        return self.graphs.is_due(call, at_once=_thread.turn is _Turn.NOW)

    def _run_graph(self, call: Invocation, graph: Captured, inputs: list[Any]) -> Any:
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
            self.counts["graph"] += 1
            self.graphs.note_hit(graph)
            self._calls_since_graph = 0
            own_time = _TIME_FOR_A_HIT if call.mode[1] else _TIME_WITHOUT_GRADIENTS
            self._note_saved(call.module, graph.saved_time - own_time)
            return graph.finish(outputs)
        # The module's own code takes the other branch, catches that error, or raises it itself.
        with contextlib.nullcontext() if state is None else Repeating(state):
            result = self._run_python(call, _Turn.ONCE_THEY_RECUR, traces=False)
        if fault:
            raise fault
        return result

    def _run_python(self, call: Invocation, turn: _Turn, traces: bool) -> Any:
        """`turn` is for the submodules. In a traced call it applies once the tracer gives up."""
        if traces:
            install(call.module, self.path, self.shared)  # it may have new submodules
        self.counts["python"] += 1
        self.shared.report.calls[self.path] = self.counts
        self._calls_since_graph += 1
        self._note_saved(call.module, -_TIME_FOR_A_MISS)
        outer, _thread.turn = _thread.turn, turn
        try:
            if traces:
                return self.graphs.capture(call)
            return own_call(call.module)(*call.args, **call.kwargs)
        finally:
            _thread.turn = outer

    def _note_saved(self, module: nn.Module, time: float) -> None:
        """After too much lost time it sleeps, but not between the two passes of a checkpoint."""
        self._balance += time
        shared = self.shared
        if self._balance > -_MOST_LOSS or shared.any_size or shared.recomputations.are_pending():
            return
        self._balance, self._calls_to_sleep = 0, self._next_sleep
        self._next_sleep = min(4 * self._next_sleep, _MOST_ASLEEP)
        # torch's own layers need no dispatcher while they sleep, unless they draw masks.
        is_torchs = type(module).__module__.startswith("torch.") and bool(self.path)
        may_drop = isinstance(module, _MAY_DROP) or private.has_hooks(module)
        can_return = not module._modules or scope_count() > 1  # at an outer module's capture
        if is_torchs and not may_drop and can_return:
            vars(module)[CALL_SLOT] = None


def children_of(module: nn.Module) -> dict[str, nn.Module]:
    """Unlike `named_children`, it works on a module that is still being unpickled."""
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
