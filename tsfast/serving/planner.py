"""Makes plans from the trace of a call, and checks them against that call."""

import contextlib
import enum
import re
from collections.abc import Iterator, Sequence
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.private import own_call, storage_key
from tsfast.rewrite.capture import draws, purity, structure
from tsfast.rewrite.capture.guards import is_same
from tsfast.rewrite.capture.trace import Trace
from tsfast.runtime.compare import FROZEN_PLAN, GRAPH, ROUNDED_PLAN, compare
from tsfast.runtime.trees import leaves
from tsfast.serving.executable import Executable
from tsfast.serving.hidden import is_symbolic, mapped, revealed
from tsfast.serving.plan import Plan, Premises
from tsfast.serving.record import Recording, Unplannable
from tsfast.serving.requests import Request
from tsfast.serving.snapshot import Snapshot
from tsfast.serving.symbolic import on_symbols, require_samples_alone, with_free_sizes
from tsfast.serving.symbols import Symbols
from tsfast.serving.views import varies

_RESHAPING_IN_PLACE = re.compile("(squeeze|unsqueeze|transpose|swapaxes|swapdims|t)_")


class Form(enum.Flag):
    """Which plans to make."""

    EXACT = enum.auto()
    GENERAL = enum.auto()
    BOTH = EXACT | GENERAL
    ANY_BATCH = enum.auto()  # and only those that take other batch sizes
    MADE_UP = enum.auto()  # the sizes are not the user's, so a refusal is not reported


class Planner:
    """Needs a trace whose guards still hold. Raises `Uncapturable` where there can be no plan."""

    def __init__(self, snapshot: Snapshot, module: nn.Module, trace: Trace, call: Request) -> None:
        self.snapshot, self.module, self.trace = snapshot, module, trace
        count = len(trace.evidence.inputs) - len(trace.values)
        self.arguments = _copies(trace.evidence.inputs[:count])
        self._request = call.with_tensors(self.arguments)
        self._reshapes = _prepare(trace, count)
        snapshot.constants.weights.update(x.untyped_storage() for x in leaves(trace.values))
        self.premises = Premises(snapshot, module, trace)

    def plans(self, form: Form) -> Iterator[Plan]:
        exact = self._exact() if Form.EXACT in form else None
        is_wide = bool(exact and exact.executable.symbols.free)
        if exact and (is_wide or Form.ANY_BATCH not in form):
            yield exact
        if Form.GENERAL in form and not (exact and exact.executable.left_to_torch):
            try:
                yield self._general(needs_length=is_wide, needs_batch=Form.ANY_BATCH in form)
            except Unplannable as why:
                self.premises.limits.append(f"No general plan, because {why.reason}")

    def _exact(self) -> Plan:
        """From the rewritten graph. It takes the call's shapes, at any batch size if it can."""
        graph, is_random = self.premises.graph, self.premises.draws
        symbols = Symbols([size for x in self.arguments for size in x.shape])
        recording = self._recording(symbols)
        with draws.Recording(is_private=True) if is_random else contextlib.nullcontext(), recording:
            try:
                outputs = graph.function(*recording.inputs, *self.trace.values)
            except RuntimeError as error:  # which it did not raise on tensors with memory
                raise Unplannable("it reads a tensor's values outside torch's operators") from error
        if is_random and (graph.catches or recording.has_checks):
            raise Unplannable("it draws random numbers, and may have to start again")
        graph.check(self.trace)
        plan = self._compiled(recording, outputs)
        if plan.executable.is_split:
            try:
                with_free_sizes(self.arguments, True, lambda batch: self._widen(plan, batch))
            except Unplannable as why:
                plan.executable.restrict(symbols)
                self.premises.limits.append(f"No other batch size, because {why.reason}")
        return plan

    def _general(self, needs_length: bool, needs_batch: bool) -> Plan:
        """From the model's own code. Each size is free that the code allows."""

        def attempt(symbols: Symbols) -> Plan:
            if (needs_length and symbols.free == [1]) or (needs_batch and 1 not in symbols.free):
                raise Unplannable("its code fixes the other sizes")
            plan = self._compiled(*self._record_own_code(symbols))
            self._check_at_other_sizes(plan, symbols)
            return plan

        return with_free_sizes(self.arguments, False, attempt)

    def _widen(self, plan: Plan, batch: Symbols) -> None:
        """Lets the plan take other batch sizes, if the model's code too keeps samples apart."""
        if len({x.shape[0] for x in self.arguments}) > 1:
            raise Unplannable("its arguments have no batch axis in common")
        require_samples_alone(self._record_own_code(batch)[0].program.steps)
        plan.executable.restrict(batch)
        self._check_at_other_sizes(plan, batch)

    def _recording(self, symbols: Symbols) -> Recording:
        return Recording(_copies(self.arguments), symbols, has_fast_path(self.module))

    def _compiled(self, recording: Recording, outputs: Sequence[Tensor]) -> Plan:
        program, inputs = recording.program, recording.inputs
        written = {storage_key(x) for step in program.steps for x in step.writes()}
        changed = [i for i, x in enumerate(program.inputs) if storage_key(x) in written]
        numbers = {id(x): i for i, x in enumerate(inputs)}
        returned = self.trace.returned_count

        def source(position: int, x: Tensor) -> Any:
            """A stored constant, such as a normalised weight, needs no copy for each request."""
            is_computed = position < returned or is_symbolic(x) or varies(program.locate(x))
            return numbers.get(id(x), None if is_computed else revealed(x).clone())

        sources = [source(*item) for item in enumerate(outputs)]
        results = [x for x, source in zip(outputs, sources, strict=True) if source is None]
        results += [inputs[i] for i in changed]
        executable = Executable(recording, results, self.snapshot.constants)
        plan = Plan(self.premises, executable, sources, changed, self._reshapes)
        if not self.premises.draws:
            again, wanted = _copies(self.arguments), mapped((outputs, inputs), revealed)
            found = plan.run(again, executable.shapes(again)), again
            tolerance = ROUNDED_PLAN if executable.is_rounded else FROZEN_PLAN
            if difference := compare([*map(list, found)], [*map(list, wanted)], tolerance):
                raise Unplannable(f"its plan disagreed with the call: {difference}", lasting=False)
        return plan

    def _check_at_other_sizes(self, plan: Plan, symbols: Symbols) -> None:
        """The plan runs first: its guards show that the model's code will take the traced path."""
        for factor, more in (1, 1), (2, 0), (1, -1):
            sizes = [factor * n.example + more if is_symbolic(n) else n for n in symbols.sizes]
            given = self._request.resized(sizes).tensors
            try:
                found = plan.run(_copies(given), plan.executable.shapes(given))
            except Exception:  # it does not take these sizes or values
                continue
            tolerance = ROUNDED_PLAN if plan.executable.is_rounded else GRAPH
            if difference := compare(found, self._own_code(given), tolerance):
                raise Unplannable(f"its plan disagreed at other sizes: {difference}")
            return

    def _record_own_code(self, symbols: Symbols) -> tuple[Recording, list[Tensor]]:
        if self.trace.records or self.premises.draws:
            raise Unplannable("it logs or draws random numbers")
        if self.trace.needs_ints:
            raise Unplannable("it may ask for the type of a size")
        with self._recording(symbols) as recording, on_symbols():
            return recording, self._own_code(recording.inputs)

    def _own_code(self, tensors: list[Tensor]) -> list[Tensor]:
        """The tensors that the model returns or stores. All other values must be the trace's."""
        graph, stores = self.premises.graph, self.trace.stores
        args, kwargs = self._request.with_tensors(tensors)
        before = {slot: slot.now() for slot in self.trace.assigned}
        try:
            found = [own_call(self.module)(*args, **kwargs), *(slot.now() for slot in stores)]
            stored = {slot.address for slot in stores}
            for slot, value in before.items():
                if slot.address not in stored and not is_same(slot.now(), value):
                    raise Unplannable(f"it stores a size in `{slot.name}`")
        finally:
            for slot, value in before.items():
                slot.put(value)
        pairs = zip(found, [graph.returned, *graph.stored], strict=True)
        return [x for pair in pairs for x in _tensors_in(*pair)]


def has_fast_path(module: nn.Module) -> bool:
    """Whether torch may run a layer of it in another way than a trace shows."""
    return any(isinstance(x, nn.MultiheadAttention) and x.batch_first for x in module.modules())


def _copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [x.detach().clone(memory_format=torch.contiguous_format) for x in tensors]


def _tensors_in(value: Any, wanted: Any) -> list[Tensor]:
    """The value must have the wanted structure, with the same leaves apart from its tensors."""
    kept, found = structure.kept_in(wanted), list[Tensor]()

    def is_new(x: Any) -> bool:
        is_old = purity.is_inert(x) or any(x is leaf for leaf in kept)
        return not is_old and any(type(x) is kind for kind in kept)

    if structure.flatten(value, found, is_new) != wanted:
        raise Unplannable("it returns or stores a size")
    return found


def _prepare(trace: Trace, argument_count: int) -> list[tuple[int, Any]]:
    """Refuses writes to the model, and turns each reshape in place into a view.

    Returns the reshapes of arguments, each as the argument's number and a function.
    """
    inputs, reshapes = [node for node in trace.graph.nodes if node.op == "placeholder"], []
    numbers = {node: i for i, node in enumerate(inputs)}
    for node in trace.graph.nodes:
        if node.op == "call_method" and _RESHAPING_IN_PLACE.fullmatch(node.target):
            if (number := numbers.get(node.args[0])) is not None:
                if number >= argument_count or "squeeze" not in node.target:
                    raise Unplannable(f"it calls `{node.target}` on an argument or a weight")
                numbers[node], written = number, trace.evidence.written
                written[number] = written[number].reshape(trace.evidence.inputs[number].shape)
                reshapes.append((number, methodcaller(node.target, *node.args[1:], **node.kwargs)))
            node.target, node.meta["writes"] = node.target.removesuffix("_"), []
    memories = {x.meta["value"].memory for node in trace.graph.nodes for x in node.meta["writes"]}
    for node, slot in zip(inputs[argument_count:], trace.inputs.slots, strict=True):
        if getattr(node.meta["value"], "memory", None) in memories:
            raise Unplannable(f"it may change `{slot.name}` as it runs")
    return reshapes
