"""One traced call: its graph, what it stores on modules, and the calls that it can stand for."""

import contextlib
import itertools
import logging
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, fx, nn
from torch.autograd.graph import saved_tensors_hooks

from tsfast.host import private
from tsfast.rewrite.capture import purity, structure
from tsfast.rewrite.capture.carried import follow_replaced_containers
from tsfast.rewrite.capture.evidence import Evidence
from tsfast.rewrite.capture.guard import Guard
from tsfast.rewrite.capture.inputs import Inputs
from tsfast.rewrite.capture.refusal import Uncapturable, refusal_for
from tsfast.rewrite.capture.slots import ABSENT, Slot, ids_of_modules, is_same
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.capture.tensors import copy_of
from tsfast.rewrite.capture.tracing import Question, Tracer
from tsfast.rewrite.capture.watching import ModuleCall, Watcher
from tsfast.rewrite.values import Modes

_MOST_EXAMPLE_PASSES = 3  # one may fill a cache, and one set the model's state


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
    outer_guard: Guard | None  # for a frozen model: on all but the modules' own attributes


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
    tracer = _tracer(module, path, is_frozen, is_example=False)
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
            tracer = _tracer(module, path, is_frozen, is_example=True)
            watcher = tracer.watcher
            stack.callback(_release, tracer)
            try:
                _, found = _run(tracer, module, *structure.with_own_containers((args, kwargs)))
            except (Uncapturable, Exception) as error:
                refusal = watcher.refusal  # after any other, an error may come from the copies
                is_own = refusal is None or (refusal.is_error and isinstance(error, Exception))
                if is_own and not example.refusal:  # the user asked for the first pass alone
                    raise
                return Example(
                    [], refusal or example.refusal, watcher.inner_calls, is_complete=False
                )
            example.inner_calls = watcher.inner_calls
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


def _tracer(module: nn.Module, path: str, is_frozen: bool, is_example: bool) -> Tracer:
    paths = {id(part): name for name, part in module.named_modules(prefix=path)}
    return Tracer(Watcher(State(module), paths, is_example), is_frozen)


def _release(tracer: Tracer) -> None:
    """Frames and tracebacks may refer to the tracer for long. It must keep no model alive."""
    watcher = tracer.watcher
    for slot in itertools.chain(*watcher.assignments.values()) if watcher.is_example else ():
        slot.put(slot.value)
    for part in (tracer.tensors, tracer.state, watcher, tracer):
        vars(part).clear()


def _run(
    tracer: Tracer, module: nn.Module, args: Any, kwargs: Any
) -> tuple[Any, Trace | Uncapturable]:
    watcher, forward, before = tracer.watcher, private.own_call(module), list[Tensor]()
    layout = structure.flatten((args, kwargs), before)
    try:
        for x in structure.distinct(before):
            tracer.tensors.add_argument(x)
        for root in (module, forward, *structure.kept_in(layout)):
            tracer.state.visit(root, type(root).__name__)
    except (Uncapturable, Exception) as error:
        watcher.refuse(refusal_for(error))
    if watcher.refusal:
        return forward(*args, **kwargs), watcher.refusal
    result = watcher.watch(tracer, module, args, kwargs)
    try:
        if watcher.refusal is None:
            after: list[Tensor] = []
            is_same_layout = structure.flatten((args, kwargs), after) == layout
            if not is_same_layout or [*map(id, after)] != [*map(id, before)]:
                raise Uncapturable("it changes one of its arguments")
            return result, _finished(tracer, module, structure.distinct(before), result)
    except (Uncapturable, Exception) as error:
        watcher.refuse(refusal_for(error), is_safe=True)
    assert watcher.refusal
    watcher.refusal.steps = len(tracer.graph.nodes)
    return result, watcher.refusal


def _finished(tracer: Tracer, module: nn.Module, arguments: list[Tensor], result: Any) -> Trace:
    state, watcher = tracer.state, tracer.watcher
    stores, outputs = _stores(watcher), list[Tensor]()
    returned = structure.flatten(result, outputs, lambda x: _is_new(x, state))
    stored = [structure.flatten(x.now(), outputs, lambda x: _is_new(x, state)) for x in stores]
    tracer.finish(outputs)
    kept = [x for part in (returned, *stored) for x in structure.kept_in(part)]
    follow_replaced_containers(state, stores, kept)
    held = [state.tensors.get(id(x), []) for x in arguments]
    asks_tensors = bool(watcher.user_names & {"getattr", "hasattr", "vars", "__dict__"})
    volatile = {id(vars(module)), *(id(x.holder) for x in stores)}  # a trainer sets attributes too
    return Trace(
        tracer.graph,
        tracer.modes,
        Inputs(state.guard(asks_tensors, volatile), tracer.tensors.slots, arguments, held),
        [group[0].value for group in tracer.tensors.slots],
        (returned, stored),
        [x.place() for x in stores],
        [x.place() for x in itertools.chain(*watcher.assignments.values())],
        watcher.records,
        tracer.catches,
        tracer.has_effects,
        tracer.may_restart_after_draws,
        watcher.needs_ints,
        tracer.questions,
        tracer.steps,
        tracer.module_calls,
        _evidence(tracer, outputs),
        state.guard(asks_tensors, volatile, ids_of_modules(module)) if tracer.is_frozen else None,
    )


def _evidence(tracer: Tracer, outputs: list[Tensor]) -> Evidence:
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


def _stores(watcher: Watcher) -> list[Slot]:
    """The attributes of modules that the code set. A graph can repeat no other change."""
    places = itertools.chain(*watcher.assignments.values())
    stores = [x for x in places if isinstance(x.owner, nn.Module) and x.now() is not ABSENT]
    watcher.state.check_unchanged({(id(x.holder), x.key) for x in stores})
    return [x for x in stores if isinstance(x.value, Tensor) or not is_same(x.now(), x.value)]


def _is_new(x: Any, state: State) -> bool:
    """Whether the call built x, so that each call must build its own."""
    if state.knows(x) or purity.is_inert(x) or isinstance(x, type):
        return False
    if structure.is_container(x) or (state.is_plain(type(x)) and not isinstance(x, nn.Module)):
        return True
    raise Uncapturable(f"it returns or stores a new {type(x).__name__}")
