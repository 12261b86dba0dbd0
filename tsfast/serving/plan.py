"""A plan: the executable for one kind of request, and what it relies on in the model."""

import contextlib
import re
from collections.abc import Hashable
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.private import own_call, storage_key
from tsfast.rewrite.capture import draws, purity, structure
from tsfast.rewrite.capture.carried import outermost
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import Slot, ids_of_modules
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.rule import Goal
from tsfast.runtime.compare import EXACT, FROZEN_PLAN, GRAPH, ROUNDED_PLAN, compare
from tsfast.runtime.trees import leaves
from tsfast.serving.executable import Executable
from tsfast.serving.record import Unplannable, record
from tsfast.serving.sizes import SizeProof, resized
from tsfast.serving.snapshot import Snapshot
from tsfast.serving.views import varies

_RESHAPING_IN_PLACE = re.compile("(squeeze|unsqueeze|transpose|swapaxes|swapdims|t)_")
_SHARE_SAVED = 0.5  # of the time that the module's own code takes
_NO_AXES = torch.Size()
UNSERVED: Any = object()


def _places(slots: list[Slot]) -> dict[Hashable, str]:
    return {(id(slot.holder), slot.key): slot.name for slot in map(outermost, slots)}


class Plan:
    """It is made from the trace of a call, whose guards must still hold. Raises `Uncapturable`.

    Attributes:
        ranges: the sizes that it takes, for each of the leading axes in which requests may differ.
        limit: why there is no such axis.
        sources: for each tensor of the graph's result: the number of an argument, a constant, or
            None for the executable's next output.
        changed: the numbers of the arguments that it writes to, which are its last outputs.
    """

    def __init__(
        self, snapshot: Snapshot, module: nn.Module, trace: Trace, layout: Any, most_axes: int
    ) -> None:
        self.snapshot, self.epoch, self.score = snapshot, -1, 0
        self.saved_time = _SHARE_SAVED * time_in_torch(trace.graph.nodes)
        count = len(trace.evidence.inputs) - len(trace.values)
        arguments = _copies(trace.evidence.inputs[:count])
        self.reads, self.writes = _places(trace.inputs.slots), _places(trace.stores)
        for place in self.reads.keys() & (self.writes.keys() | snapshot.written.keys()):
            raise Unplannable(f"it carries `{self.reads[place]}` from one call to the next")
        self.draws = bool(trace.evidence.draws)
        self._reshapes = _prepare(trace, count)
        snapshot.constants.weights.update(x.untyped_storage() for x in leaves(trace.values))
        self.graph = Captured(trace, Goal.FROZEN)
        self._compile(trace, arguments, most_axes)
        self.limit = self.executable.limit
        self.shapes, self.ranges = [x.shape for x in arguments], list[range]()
        self.dtypes, self._layout = [x.dtype for x in arguments], layout
        if self.executable.axes:
            self._prove_for_other_sizes(module, trace, arguments)
        self._remember(trace, module)

    def _compile(self, trace: Trace, arguments: list[Tensor], most_axes: int) -> None:
        graph, own, is_random = self.graph, _copies(arguments), self.draws
        with draws.Recording(is_private=True) if is_random else contextlib.nullcontext():
            recording, outputs = record(lambda *xs: graph.function(*xs, *trace.values), own)
        if is_random and (graph.catches or recording.has_checks):
            raise Unplannable("it draws random numbers, and may have to start again")
        written = {storage_key(x) for step in recording.program.steps for x in step.writes()}
        self.changed = [
            i for i, x in enumerate(own) if storage_key(recording.in_plan(x)) in written
        ]
        numbers = {id(x): i for i, x in enumerate(own)}
        returned = structure.count_tensors(graph.returned)

        def source(position: int, x: Tensor) -> Any:
            """A stored constant, such as a normalised weight, needs no copy for each request."""
            is_computed = position < returned or varies(recording.in_plan(x))
            return numbers.get(id(x), None if is_computed else x.clone())

        self.sources = [source(*item) for item in enumerate(outputs)]
        results = [x for x, source in zip(outputs, self.sources, strict=True) if source is None]
        results += [own[i] for i in self.changed]
        self.executable = Executable(recording, own, results, self.snapshot.constants, most_axes)
        tolerance = ROUNDED_PLAN if self.executable.is_rounded else FROZEN_PLAN
        graph.check(trace)
        again = _copies(arguments)
        difference = not is_random and compare((self._run(again), again), (outputs, own), tolerance)
        if difference:
            raise Unplannable(f"its plan disagreed with the call: {difference}", lasting=False)

    def _prove_for_other_sizes(self, module: nn.Module, trace: Trace, given: list[Tensor]) -> None:
        """The executable takes any number of samples. Shows that the model's code does the same."""
        own, before = _copies(given), [slot.now() for slot in trace.stores]
        proof, outputs = SizeProof(own, self.executable.axes), list[Tensor]()
        try:
            if trace.records:
                raise Uncapturable("it logs at each call")
            result = proof.run(own_call(module), *self.as_arguments(own))
            found = [result, *(slot.now() for slot in trace.stores)]
            for value, wanted in zip(found, [self.graph.returned, *self.graph.stored], strict=True):
                outputs += _tensors_in(value, wanted)
            twins = self._run([resized(x, proof.twin_sizes) for x in given])
            tolerance = ROUNDED_PLAN if self.executable.is_rounded else GRAPH
            if compare(twins, [*map(proof.twin, outputs)], tolerance):
                raise Uncapturable("its results depend on the batch size")
            self.ranges = proof.ranges
        except Uncapturable as why:
            self.limit = why.reason
        except Exception as error:  # the code does not take symbols, or only its own batch size
            self.limit = f"its code raised {error!r} on another batch size"
        finally:
            for slot, value in zip(trace.stores, before, strict=True):
                slot.put(value)

    def _remember(self, trace: Trace, module: nn.Module) -> None:
        private, checksum = ids_of_modules(module), self.snapshot.constants.checksum
        self._outer_guard: Any = trace.outer_guard
        self._weights, self._outer_weights = list[Any](), list[Any]()
        for slot, x in zip(trace.inputs.slots, trace.values, strict=True):
            is_tensor = isinstance(x, Tensor)
            self._weights.append((slot, x.detach(), checksum(x)) if is_tensor else (slot, x, None))
            if id(slot.holder) not in private or (is_tensor and not self.snapshot.owns_any([x])):
                self._outer_weights.append(self._weights[-1])

    def _are_unchanged(self, weights: list[tuple[Slot, Any, Any]]) -> bool:
        """A tensor may have been replaced by an equal one, as when a cache is filled again."""
        checksum_of = self.snapshot.constants.checksum
        for slot, before, checksum in weights:
            now = slot.now()
            if checksum is None:  # a dropout's rate
                is_same = now == before
            elif before.is_set_to(now):
                is_same = checksum_of(now) == checksum
            else:
                is_same = checksum_of(before) == checksum and not compare(now, before, EXACT)
            if not is_same:
                return False
        return True

    def is_current(self, arguments: list[Tensor], is_private: bool = False) -> bool:
        """Whether all that it took from the model is still so. See `Snapshot`."""
        snapshot = self.snapshot
        if is_private and self.epoch == snapshot.epoch:
            outer = self._outer_weights
            return self._outer_guard.holds() and (not outer or self._are_unchanged(outer))
        with snapshot.lock:
            is_stored_over = not self.reads.keys().isdisjoint(snapshot.written)
            if is_stored_over or self.graph.inputs(arguments, reads_layouts=False) is None:
                return False
            is_current = self._are_unchanged(self._weights)
            is_settled = is_current and not self.graph.inputs.holds_an_argument
            self.epoch = snapshot.epoch if is_settled else -1
            return is_current

    def _run(self, arguments: list[Tensor]) -> list[Tensor]:
        """The tensors of the graph's result."""
        executable = self.executable
        given = [*map(Tensor.contiguous, arguments)]
        leading = given[0].shape[: executable.axes] if executable.axes else _NO_AXES
        outputs = executable.serve(given, leading)
        if not self.changed and len(outputs) == len(self.sources):
            return outputs
        rest = iter(outputs)
        found = [
            arguments[x] if type(x) is int else next(rest) if x is None else x for x in self.sources
        ]
        with torch.no_grad():
            for number in self.changed:
                arguments[number].copy_(next(rest))
        return found

    def serve(self, arguments: list[Tensor], is_private: bool) -> Any:
        """The call's result, or `UNSERVED`."""
        if self.ranges and not all(map(range.__contains__, self.ranges, arguments[0].shape)):
            return UNSERVED
        if self.changed and len({*map(storage_key, arguments)}) < len(arguments):
            return UNSERVED
        if not self.is_current(arguments, is_private):
            return UNSERVED
        try:
            outputs = self._run(arguments)
        except Exception:  # another branch, or an error that the model's own code raises again
            self.score -= 1
            return UNSERVED
        self.score += 1
        for number, reshape in self._reshapes:
            reshape(arguments[number])
        if not self.writes:
            return self.graph.finish(tuple(outputs))
        with self.snapshot.lock:
            return self.graph.finish(tuple(outputs))

    def as_arguments(self, tensors: list[Any]) -> Any:
        """`(args, kwargs)`, with these in the places of the distinct tensors."""
        layout, numbers = self._layout
        return structure.unflatten(layout, (tensors[i] for i in numbers))

    def title(self) -> str:
        free = [_sizes_in(sizes) for sizes in self.ranges]
        shapes = ([*free, *map(str, shape[len(free) :])] for shape in self.shapes)
        return ", ".join(f"[{', '.join(shape)}]" for shape in shapes)


def _sizes_in(sizes: range) -> str:
    if sizes.stop > 1 << 40:
        return "any" if sizes.start == 1 else f"{sizes.start} or more"
    return f"{sizes.start} to {sizes[-1]}" if len(sizes) > 1 else str(sizes.start)


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    return [x.detach().clone(memory_format=torch.contiguous_format) for x in tensors]


def _tensors_in(value: Any, wanted: Any) -> list[Tensor]:
    """The value must have the wanted structure, with the same leaves apart from its tensors."""
    kept, found = structure.kept_in(wanted), list[Tensor]()

    def is_new(x: Any) -> bool:
        is_old = purity.is_inert(x) or any(x is leaf for leaf in kept)
        return not is_old and any(type(x) is kind for kind in kept)

    if structure.flatten(value, found, is_new) != wanted:
        raise Uncapturable("it returns or stores the batch size")
    return found


def _prepare(trace: Trace, argument_count: int) -> list[tuple[int, Any]]:
    """Refuses writes to the model, and makes a view of each reshape in place.

    Returns those of the arguments, each as a number and a function.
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
