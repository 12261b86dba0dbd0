"""One traced call: its graph, what it stores on modules, and the calls that it can stand for."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, fx, nn
from torch.autograd.graph import saved_tensors_hooks

from tsfast.host import private
from tsfast.rewrite.capture import purity, structure
from tsfast.rewrite.capture.draws import Replaying
from tsfast.rewrite.capture.guards import ABSENT, Guard, Inputs, Slot, is_same
from tsfast.rewrite.capture.python_tracer import ModuleCall, PythonTracer
from tsfast.rewrite.capture.refusal import Miss, Uncapturable, refusal_for
from tsfast.rewrite.capture.tensors import copy_of, working_copy
from tsfast.rewrite.capture.torch_tracer import Question, TorchTracer
from tsfast.rewrite.values import Modes

_MOST_EXAMPLE_PASSES = 3  # one may fill a cache, and one set the model's state
_TORCHS_DICTS = [name for name, x in vars(nn.Module()).items() if isinstance(x, dict | set)]


@dataclass(eq=False)
class Evidence:
    """What a traced call took, gave, drew and saved, for checking a graph against it."""

    inputs: list[Any]  # the graph's, with the values that they had before the call
    outputs: list[Tensor]
    written: dict[int, Tensor]  # the inputs that it may have changed, by their position
    saved: list[bool]  # for each input, then each output: whether torch saved it for backward
    draws: list[tuple[Any, Any]]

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


@dataclass(eq=False)
class Trace:
    """The graph returns the tensors of `result`: what the code returns, then each stored value."""

    graph: fx.Graph
    modes: Modes
    inputs: Inputs
    values: list[Any]  # what `inputs` gave in this call
    result: Any
    stores: list[Slot]
    assigned: list[Slot]  # also those that it set to the values that they had
    records: list[tuple[logging.Logger, logging.LogRecord]]
    catches: bool  # whether the code might catch an error of one of the calls
    has_effects: bool  # after which the module's own code cannot start again
    may_restart_after_draws: bool
    needs_ints: bool  # the code might act in another way on symbolic sizes
    questions: list[Question]
    steps: list[fx.Node]
    module_calls: list[ModuleCall]
    evidence: Evidence
    outer_guard: Guard | None  # for a frozen model: on all but `ids_of_modules`


@dataclass
class Example:
    """What passes on an example showed. The traces are those of successive calls."""

    traces: list[Trace] = field(default_factory=list)
    refusal: Uncapturable | None = None
    inner_calls: list[ModuleCall] = field(default_factory=list)
    is_complete: bool = True  # False if the last pass had to stop before an effect


def trace_call(
    module: nn.Module, args: Any, kwargs: Any, path: str = "", is_frozen: bool = False
) -> tuple[Any, Trace | Uncapturable]:
    """Makes the user's call, whose effects and errors stand. Returns its result, and its trace."""
    tracer = TorchTracer(PythonTracer(module, path, is_example=False), is_frozen)
    try:
        return _run(tracer, module, args, kwargs)
    finally:
        _release(tracer)


def trace_example(
    module: nn.Module, args: Any, kwargs: Any, path: str = "", is_frozen: bool = False
) -> Example:
    """Leaves the module, the arguments, the generators and all else as they were.

    If the first call changes what the next one would find, that one is traced too. An error of the
    module's own code is raised.
    """
    tensors, example = structure.of_call(args, kwargs)[1], Example()
    with contextlib.ExitStack() as stack:
        stack.enter_context(private.without_autocast_cache())
        stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda x: x))  # not a checkpoint's
        for _ in range(_MOST_EXAMPLE_PASSES):
            python = PythonTracer(module, path, is_example=True)
            tracer = TorchTracer(python, is_frozen)
            stack.callback(_release, tracer)
            try:
                _, found = _run(tracer, module, *structure.with_own_containers((args, kwargs)))
            except (Uncapturable, Exception) as error:
                refusal = python.refusal  # after any other, an error may come from the copies
                is_own = refusal is None or (refusal.is_error and isinstance(error, Exception))
                if is_own and not example.refusal:  # the user asked for the first pass alone
                    raise
                return Example(
                    [], refusal or example.refusal, python.inner_calls, is_complete=False
                )
            example.inner_calls = python.inner_calls
            if isinstance(found, Uncapturable):
                example.traces, example.refusal = [], found
                if found.lasting:
                    break
            elif found.inputs(tensors) is not None:
                return Example([*example.traces, found], None, example.inner_calls)
            else:
                example.traces.append(found)
                example.refusal = changes_itself(found, lasting=True)
        return Example([], example.refusal, example.inner_calls)


def changes_itself(trace: Trace, lasting: bool) -> Uncapturable:
    return Uncapturable(f"it changes {trace.inputs.culprit()} at every call", lasting)


def disagreed(how: str) -> Uncapturable:
    return Uncapturable(f"its graph disagreed with the call: {how}", lasting=False)


def ids_of_modules(model: nn.Module) -> set[int]:
    """With those of the dicts in which torch keeps their attributes, weights and hooks."""
    found = set[int]()
    for module in model.modules():
        own = vars(module)
        found.update(map(id, (module, own, *(own[name] for name in _TORCHS_DICTS if name in own))))
    return found


def _release(tracer: TorchTracer) -> None:
    """Frames and tracebacks may refer to the tracer for long. It must keep no model alive."""
    python = tracer.python
    for slot in itertools.chain(*python.assignments.values()) if python.is_example else ():
        slot.put(slot.value)
    for part in (tracer.tensors, tracer.state, python, tracer):
        vars(part).clear()


def _run(
    tracer: TorchTracer, module: nn.Module, args: Any, kwargs: Any
) -> tuple[Any, Trace | Uncapturable]:
    python, forward = tracer.python, private.own_call(module)
    layout, arguments = structure.of_call(args, kwargs)
    try:
        for x in arguments:
            tracer.tensors.add_input(x, slots=[])
        for root in (module, forward, *structure.kept_in(structure.flatten((args, kwargs), []))):
            tracer.state.visit(root, type(root).__name__)
    except (Uncapturable, Exception) as error:
        python.refuse(refusal_for(error))
    result = (
        forward(*args, **kwargs) if python.refusal else python.run(tracer, module, args, kwargs)
    )
    try:
        if python.refusal is None:
            layout_after, after = structure.of_call(args, kwargs)
            if layout_after != layout or [*map(id, after)] != [*map(id, arguments)]:
                raise Uncapturable("it changes one of its arguments")
            return result, _finished(tracer, module, arguments, result)
    except (Uncapturable, Exception) as error:
        python.refuse(refusal_for(error), is_safe=True)
    assert python.refusal
    python.refusal.steps = len(tracer.graph.nodes)
    return result, python.refusal


def _finished(
    tracer: TorchTracer, module: nn.Module, arguments: list[Tensor], result: Any
) -> Trace:
    state, python, outputs = tracer.state, tracer.python, list[Tensor]()

    def is_new(x: Any) -> bool:
        """Whether the call built x, so that each call must build its own."""
        if id(x) in state.objects or purity.is_inert(x) or isinstance(x, type):
            return False
        if structure.is_container(x) or (purity.is_plain(type(x)) and not isinstance(x, nn.Module)):
            return True
        raise Uncapturable(f"it returns or stores a new {type(x).__name__}")

    stores = _stores(python)
    returned = structure.flatten(result, outputs, is_new)
    stored = [structure.flatten(x.now(), outputs, is_new) for x in stores]
    tracer.finish(outputs)
    kept = [x for part in (returned, *stored) for x in structure.kept_in(part)]
    state.follow_replaced_containers(stores, kept)
    held = [state.tensors.get(id(x), []) for x in arguments]
    asks_tensors = bool(python.user_names & {"getattr", "hasattr", "vars", "__dict__"})
    volatile = {id(vars(module)), *(id(x.holder) for x in stores)}  # a trainer sets attributes too
    return Trace(
        tracer.graph,
        tracer.modes,
        Inputs(state.guard(asks_tensors, volatile), tracer.tensors.slots, arguments, held),
        [group[0].value for group in tracer.tensors.slots],
        (returned, stored),
        [x.place() for x in stores],
        [x.place() for x in itertools.chain(*python.assignments.values())],
        python.records,
        tracer.catches,
        tracer.has_effects,
        tracer.may_restart_after_draws,
        python.needs_ints,
        tracer.questions,
        tracer.steps,
        tracer.module_calls,
        _evidence(tracer, outputs),
        state.guard(asks_tensors, volatile, ids_of_modules(module)) if tracer.is_frozen else None,
    )


def _evidence(tracer: TorchTracer, outputs: list[Tensor]) -> Evidence:
    tensors = tracer.tensors
    memories = {x.meta["value"].memory for node in tracer.graph.nodes for x in node.meta["writes"]}
    inputs, written = [*tensors.inputs.values()], {}
    for i, (node, x) in enumerate(tensors.inputs.items()):
        if isinstance(x, Tensor) and node.meta["value"].memory in memories:
            # A weight's first value was not kept. A graph passes only if the write changes no more.
            first = copy_of(tensors.before.get(node, x)).requires_grad_(x.requires_grad)
            inputs[i], written[i] = first, x
    outputs = [*map(tensors.working, outputs)]
    # A batch norm saves its statistics, and moves them all the same. So no written input counts.
    saved = [
        isinstance(x, Tensor) and x.untyped_storage() in tracer.saved for x in inputs + outputs
    ]
    return Evidence(inputs, outputs, written, saved, tracer.recording.draws)


def _stores(python: PythonTracer) -> list[Slot]:
    """The attributes of modules that the code set. A graph can repeat no other change."""
    stores = []
    for (owner, _), slots in python.assignments.items():
        if isinstance(python.state.objects.get(owner), nn.Module):
            stores += [x for x in slots if x.now() is not ABSENT]
    python.state.check_unchanged({x.address for x in stores})
    return [x for x in stores if isinstance(x.value, Tensor) or not is_same(x.now(), x.value)]
