"""One traced call: its graph, what it stores on modules, and the calls that it can stand for."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from tsfast.host import private
from tsfast.rewrite.capture import changes, purity, structure
from tsfast.rewrite.capture.draws import Replaying
from tsfast.rewrite.capture.guards import Guard, Inputs
from tsfast.rewrite.capture.python_tracer import ModuleCall, PythonTracer
from tsfast.rewrite.capture.refusal import Miss, Uncapturable
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.capture.tensors import copy_of, working_copy
from tsfast.rewrite.capture.torch_tracer import TorchTracer

_MOST_EXAMPLE_PASSES = 3  # one may fill a cache, and one set the model's state
_ASK_FOR_ATTRIBUTES = {"getattr", "hasattr", "vars", "__dict__", "AttributeError"}
_TORCHS_DICTS = [name for name, x in vars(nn.Module()).items() if isinstance(x, dict | set)]


class Evidence:
    """What a traced call took, gave, drew and saved, for checking a graph against it."""

    def __init__(self, tracer: TorchTracer, outputs: list[Tensor]) -> None:
        tensors, self.draws = tracer.tensors, tracer.recording.draws
        self.inputs = [*tensors.inputs.values()]  # the graph's, with their values before the call
        self.outputs = [*map(tensors.working, outputs)]
        self.written: dict[int, Tensor] = {}  # the inputs that it may have changed, by position
        for i, (node, x) in enumerate(tensors.inputs.items()):
            if isinstance(x, Tensor) and node.meta["value"].memory in tracer.written:
                # A weight's old value was not kept, so only an idempotent write passes the check.
                first = copy_of(tensors.before.get(node, x)).requires_grad_(x.requires_grad)
                self.inputs[i], self.written[i] = first, x
        # For each input, then each output: whether torch saved it for backward. A batch norm saves
        # its statistics, and moves them all the same. So no written input counts.
        ends = self.inputs + self.outputs
        self.saved = [isinstance(x, Tensor) and x.untyped_storage() in tracer.saved for x in ends]

    def fresh_inputs(self) -> list[Any]:
        """For one run. Those that it writes to are copies."""
        return [working_copy(x) if i in self.written else x for i, x in enumerate(self.inputs)]

    @contextlib.contextmanager
    def repeating(self, on_save: Callable[[Tensor], None] = lambda _: None) -> Iterator[None]:
        """For a run with the call's draws, which has no backward pass. Raises `Uncapturable`."""
        hooks = saved_tensors_hooks(lambda x: on_save(x), lambda x: x)  # see `masks.shared_masks`
        try:
            with private.without_autocast_cache(), hooks, Replaying(self.draws) as replaying:
                yield
            if replaying.rest:
                raise Miss("")
        except Miss:
            raise disagreed("it takes another path") from None


class Trace:
    """The graph returns the tensors in the structure `returned`, then those in each of `stored`.

    See the two tracers for the attributes that come from them.
    """

    def __init__(self, tracer: TorchTracer, arguments: list[Tensor], result: Any) -> None:
        state, python, slots = tracer.state, tracer.python, tracer.tensors.slots
        stores, outputs = changes.stores_of(state), list[Tensor]()
        is_new = functools.partial(_is_new, state)
        self.returned = structure.flatten(result, outputs, is_new)
        self.returned_count = len(outputs)
        self.stored = [structure.flatten(x.now(), outputs, is_new) for x in stores]
        for x in python.compared:
            tracer.tensors.node_of(x)
        tracer.finish(outputs)
        self.stores = [x.place() for x in stores]
        # These include the attributes that it set to the values that they had.
        self.assigned = [x.place() for x in itertools.chain(*state.assignments.values())]

        asks_tensors = bool(python.user_names & _ASK_FOR_ATTRIBUTES)
        kept = [x for part in (self.returned, *self.stored) for x in structure.kept_in(part)]
        guard = Guard(changes.facts_of(state, stores, kept, asks_tensors))
        held = [state.tensors.get(id(x), []) for x in arguments]
        self.inputs = Inputs(guard, slots, arguments, held)
        self.values = [group[0].value for group in slots]  # what `inputs` gave in this call

        self.graph, self.modes, self.steps = tracer.graph, tracer.modes, tracer.steps
        self.questions, self.module_calls = tracer.questions, tracer.module_calls
        self.catches, self.has_effects = tracer.catches, tracer.has_effects
        self.may_restart_after_draws = tracer.may_restart_after_draws
        self.records, self.needs_ints = python.records, python.needs_ints
        self.evidence = Evidence(tracer, outputs)


class Example(NamedTuple):
    """What passes on an example showed. The traces are those of successive calls."""

    traces: list[Trace]
    refusal: Uncapturable | None
    inner_calls: list[ModuleCall]
    is_complete: bool = True  # False if the last pass had to stop before an effect


def trace_call(
    module: nn.Module, args: Any, kwargs: Any, path: str = "", is_frozen: bool = False
) -> tuple[Any, Trace | Uncapturable]:
    """Makes the user's call, whose effects and errors stand. Returns its result, and its trace."""
    tracer = TorchTracer(PythonTracer(module, path, is_example=False), is_frozen)
    try:
        return _run(tracer, args, kwargs)
    finally:
        _release(tracer)


def trace_example(
    module: nn.Module, args: Any, kwargs: Any, path: str = "", is_frozen: bool = False
) -> Example:
    """Leaves the module, the arguments, the generators and all else as they were.

    If the first call changes what the next one would find, that one is traced too. An error of the
    module's own code is raised.
    """
    tensors, traces, refusal = structure.of_call(args, kwargs)[1], list[Trace](), None
    hooks = saved_tensors_hooks(Tensor.detach, lambda x: x)  # in place of a checkpoint's
    with private.without_autocast_cache(), hooks, contextlib.ExitStack() as stack:
        stack.callback(torch.set_grad_enabled, torch.is_grad_enabled())
        for _ in range(_MOST_EXAMPLE_PASSES):
            python = PythonTracer(module, path, is_example=True)
            tracer = TorchTracer(python, is_frozen)
            stack.callback(_release, tracer)
            try:
                _, found = _run(tracer, *structure.with_own_containers((args, kwargs)))
            except (Uncapturable, Exception) as error:
                stop = python.refusal  # after any other, an error may come from the copies
                is_own = stop is None or (stop.is_error and isinstance(error, Exception))
                if is_own and not refusal:  # the user asked for the first pass alone
                    raise
                return Example([], stop or refusal, python.inner_calls, is_complete=False)
            if isinstance(found, Uncapturable):
                traces, refusal = [], found
                if found.lasting:
                    break
            elif found.inputs(tensors) is None:
                traces, refusal = [*traces, found], changes_itself(found, lasting=True)
            else:
                return Example([*traces, found], None, python.inner_calls)
        return Example([], refusal, python.inner_calls)


def changes_itself(trace: Trace, lasting: bool) -> Uncapturable:
    return Uncapturable(f"it changes {trace.inputs.culprit()} at every call", lasting)


def disagreed(how: str) -> Uncapturable:
    return Uncapturable(f"its graph disagreed with the call: {how}", lasting=False)


def ids_of_modules(model: nn.Module) -> set[int]:
    """The ids of its modules, and of the dicts with their attributes, weights and hooks."""
    found = set[int]()
    for module in model.modules():
        own = vars(module)
        found.update(map(id, (module, own, *(own[name] for name in _TORCHS_DICTS if name in own))))
    return found


def _release(tracer: TorchTracer) -> None:
    """Frames and tracebacks may refer to the tracer for long. It must keep no model alive."""
    if tracer.python.is_example:
        for slot in itertools.chain(*tracer.state.assignments.values()):
            slot.put(slot.value)
    for part in (tracer.tensors, tracer.state, tracer.python, tracer):
        vars(part).clear()


def _run(tracer: TorchTracer, args: Any, kwargs: Any) -> tuple[Any, Trace | Uncapturable]:
    python, module = tracer.python, tracer.state.module
    forward, (layout, arguments) = private.own_call(module), structure.of_call(args, kwargs)
    try:
        for x in arguments:
            tracer.tensors.add_input(x, slots=[])
        for root in (module, forward, *structure.kept_in(structure.flatten((args, kwargs), []))):
            tracer.state.visit(root, type(root).__name__)
    except (Uncapturable, Exception) as error:
        python.refuse(error)
    result = forward(*args, **kwargs) if python.refusal else python.run(tracer, args, kwargs)
    try:
        if python.refusal is None:
            layout_after, after = structure.of_call(args, kwargs)
            if layout_after != layout or [*map(id, after)] != [*map(id, arguments)]:
                raise Uncapturable("it changes one of its arguments")
            return result, Trace(tracer, arguments, result)
    except (Uncapturable, Exception) as error:
        python.refuse(error, is_safe=True)
    assert python.refusal
    python.refusal.steps = len(tracer.graph.nodes)
    return result, python.refusal


def _is_new(state: State, x: Any) -> bool:
    """Whether the call built x, so that each call must build its own."""
    if id(x) in state.objects or purity.is_inert(x) or isinstance(x, type):
        return False
    if structure.is_container(x) or (purity.is_plain(type(x)) and not isinstance(x, nn.Module)):
        return True
    raise Uncapturable(f"it returns or stores a new {type(x).__name__}")
