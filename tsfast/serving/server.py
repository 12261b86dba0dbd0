"""Serves the calls of one module by plans, or else by its own code, and decides what to plan."""

import collections
import contextlib
import math
import operator
import threading
import warnings
from collections.abc import Container, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import native
from tsfast.host.private import own_call, version_of
from tsfast.rewrite.capture import calls, structure
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.trace import Trace, changes_itself, trace_call, trace_example
from tsfast.rewrite.isolation import is_strict
from tsfast.rewrite.masks import shared_masks
from tsfast.runtime.cache import SIGHTINGS, SignatureCache
from tsfast.runtime.trees import leaves
from tsfast.serving.plan import UNSERVED, Plan
from tsfast.serving.record import MOST_BUFFER_BYTES, Unplannable
from tsfast.serving.sizes import resized
from tsfast.serving.snapshot import Snapshot

_MOST_SHAPES, _MOST_VARIANTS = 256, 4
_TIME_FOR_A_PLAN, _TIME_FOR_A_NODE = 15e6, 1.5e6  # nanoseconds
# A plan takes as long as hundreds of requests. So its shapes must come that often, or in a run: a
# few times among the latest unserved calls, with few other shapes.
_MANY_SIGHTINGS, _LATEST_CALLS, _SHAPES_IN_A_RUN = 256, 12, 3
_LOSS_BEFORE_PARTS = 250e6  # what a plan for the whole would have saved by then
_MOST_PASSING_FAILURES = 4  # in a row. The last counts as lasting
_IS_NESTED = operator.attrgetter("is_nested")
_SECOND_BATCH = range(3, 17)  # for a model whose example has one sample


class _Thread(threading.local):
    plans_parts: bool | None = None  # of the module that runs as Python; None outside any


running = _Thread()


@contextlib.contextmanager
def serving_modes() -> Iterator[None]:
    is_on = torch.is_autocast_enabled("cpu")
    with (
        torch.no_grad(),
        torch.autocast("cpu", enabled=False) if is_on else contextlib.nullcontext(),
    ):
        yield


@contextlib.contextmanager
def _contiguous(args: Any, kwargs: Any) -> Iterator[Any]:
    """The arguments as a plan takes them: copies where they have gaps, which are written back."""
    given = [x for x in (*args, *kwargs.values()) if type(x) is Tensor and not x.is_sparse]
    with torch.inference_mode(False):
        own = {id(x): x.detach().contiguous() for x in given if not x.is_contiguous()}
    named = {name: own.get(id(x), x) for name, x in kwargs.items()}
    try:
        yield tuple(own.get(id(x), x) for x in args), named
    finally:
        for x in given:
            if id(x) in own and version_of(copy := own[id(x)]):
                x.copy_(copy) if x.shape == copy.shape else x.set_(copy)  # type: ignore[call-overload]


def _signature(layout: Any, tensors: list[Tensor], axes: int) -> Hashable:
    """Without the sizes of so many leading axes. None unless all the tensors have those."""
    kinds = [(x.shape[axes:] if axes else x.shape, x.dtype, x.is_cpu, type(x)) for x in tensors]
    if axes and (tensors[0].dim() < axes or len({x.shape[:axes] for x in tensors}) > 1):
        return None
    return axes, layout, torch.get_default_dtype(), *kinds


def _free_axes(tensors: list[Tensor]) -> tuple[int, ...]:
    """Requests to one plan may differ in no axis, in the batch, or in all but the last."""
    rank = tensors[0].dim() if tensors else 0
    return (0, 1, rank - 1)[: min(rank, 1) + 1 + (rank > 2)]


class _Request:
    """A call that no plan serves. `axes` is the most in which its plan's requests may differ."""

    def __init__(self, args: Any, kwargs: Any, too_wide: Container[int] = ()) -> None:
        self.args, self.kwargs = args, kwargs
        layout, self.tensors = structure.of_call(args, kwargs)
        found = {axes: _signature(layout, self.tensors, axes) for axes in _free_axes(self.tensors)}
        self.signatures = {axes: x for axes, x in found.items() if x}
        self.axes = max(
            axes
            for axes, signature in self.signatures.items()
            if not axes
            or (self.tensors[0].shape[:axes].numel() > 1 and hash(signature) not in too_wide)
        )
        self.signature = self.signatures[self.axes]

    def objection(self) -> Unplannable | None:
        if not native.INSTRUCTION_SETS:
            return Unplannable(native.FAILURE)
        if all(x.is_cpu and x.dtype != torch.float64 and x.numel() for x in self.tensors):
            return None
        return Unplannable("a plan needs tensors on the CPU, neither empty nor float64")


class Server:
    """It is true once it has a plan.

    Args:
        is_part: the snapshot's own code makes the calls.
    """

    def __init__(self, snapshot: Snapshot, module: nn.Module, name: str, is_part: bool) -> None:
        self.snapshot, self.module, self.name, self.is_part = snapshot, module, name, is_part
        self.refusals: dict[Hashable, str] = {}  # lines of the report
        self._cache = SignatureCache[list[Plan]](
            snapshot.budget, _MOST_SHAPES, _MANY_SIGHTINGS, math.inf
        )
        self._too_wide = set[int]()  # hashes of signatures, like the next
        self._latest = collections.deque[int](maxlen=_LATEST_CALLS)
        self._python_calls = self._failures = 0  # the latter are passing ones, in a row
        self._calls_before_parts = 2.0 * SIGHTINGS
        self._used_axes = [0]  # the numbers of free axes among its plans
        self._draws = False  # whether a plan draws random numbers
        self._is_refused = False  # for a lasting reason, at any shape

    def __bool__(self) -> bool:
        return bool(self._cache.entries)

    def plans(self) -> list[Plan]:
        return [plan for plans in list(self._cache.entries.values()) for plan in plans]

    def plans_like(self, args: Any, kwargs: Any) -> list[Plan]:
        """The current plans for this call, and for the same at other batch sizes."""
        request = _Request(args, kwargs)
        signatures = [*request.signatures.values()]
        if 1 in request.signatures:  # a single sample may have a plan of its own
            layout = structure.of_call(args, kwargs)[0]
            signatures.insert(0, _signature(layout, [x[:1] for x in request.tensors], 0))
        found = [x for key in dict.fromkeys(signatures) for x in self._cache.entries.get(key, ())]
        found = [x for x in found if x.is_current(request.tensors)]
        has_example = any(x.ranges or x.shapes[0] == request.tensors[0].shape for x in found)
        return found if has_example else []

    def serve(self, args: Any, kwargs: Any, at_once: bool = False) -> Any:
        layout, tensors = structure.of_call(args, kwargs)
        tensors = [] if any(map(_IS_NESTED, tensors)) else tensors  # those have no sizes
        snapshot = self.snapshot
        is_private = not (self.is_part or snapshot.is_handed_out)
        for axes in self._used_axes if tensors else ():
            for plan in self._cache.get(_signature(layout, tensors, axes)) or ():
                if (result := plan.serve(tensors, is_private)) is not UNSERVED:
                    self._cache.note_saved(plan.saved_time)
                    return result
        outer = running.plans_parts
        try:
            if self.is_part:
                return self._by_own_code(args, kwargs, may_plan=bool(outer and tensors))
            with snapshot.changing(), serving_modes(), shared_masks():
                result = self._by_own_code(args, kwargs, bool(tensors), at_once)
                returned = [result] if type(result) is Tensor else leaves(result)
                snapshot.is_handed_out |= snapshot.owns_any(returned)
                return result
        finally:
            running.plans_parts = outer

    def _by_own_code(self, args: Any, kwargs: Any, may_plan: bool, at_once: bool = False) -> Any:
        """Its parts are planned only once it has failed to get a plan, or long gone without one."""
        self._python_calls += may_plan
        has_waited = self._python_calls > self._calls_before_parts
        running.plans_parts = may_plan and (self._is_refused or has_waited)
        request = may_plan and _Request(args, kwargs, self._too_wide)
        if request and (at_once or self._is_due(request)):
            if not (objection := request.objection()):
                return self._capture(args, kwargs)
            self._note_refusal(request, objection)
        if not self._draws:
            return own_call(self.module)(*args, **kwargs)
        with _contiguous(args, kwargs) as (args, kwargs):  # `rand_like` follows the layout
            return own_call(self.module)(*args, **kwargs)

    def _is_due(self, request: _Request) -> bool:
        self._latest.append(key := hash(request.signature))
        is_run = self._latest.count(key) >= SIGHTINGS and len({*self._latest}) <= _SHAPES_IN_A_RUN
        is_first = not (self._cache.entries or self._is_refused)
        is_free = is_first and (not self.is_part or self.snapshot.is_refused)
        return self._cache.is_due(request.signature, is_run or self._failures > 0, is_free)

    def _capture(self, args: Any, kwargs: Any) -> Any:
        """Makes the call, and returns its result."""
        with _contiguous(args, kwargs) as (args, kwargs):
            request, running.plans_parts = _Request(args, kwargs, self._too_wide), None
            result, found = trace_call(self.module, args, kwargs, is_frozen=True)
        if isinstance(found, Trace) and found.inputs(request.tensors) is None:
            found = changes_itself(found, lasting=False)
        steps = len(found.graph.nodes) if isinstance(found, Trace) else found.steps / 8
        self._cache.charge(_TIME_FOR_A_PLAN + steps * _TIME_FOR_A_NODE)
        self._keep(request, self._planned(request, found))
        return result

    def prepare(self, args: Any, kwargs: Any) -> None:
        """Plans the example for any batch, and for one sample alone, which has more shortcuts."""
        first = self.plan_example(args, kwargs, [], fewest_axes=0)
        if not isinstance(first, Plan) or first.executable.left_to_torch:
            return
        if all(shape[:1] == (1,) for shape in first.shapes):
            batch = min(max(first.executable.most_samples, _SECOND_BATCH[0]), _SECOND_BATCH[-1])
            other = self.plan_example(args, kwargs, [batch], fewest_axes=1, is_wanted=False)
            first.limit = other.limit if isinstance(other, Plan) else other.reason
        elif first.ranges:
            self.plan_example(args, kwargs, [1], fewest_axes=0, is_wanted=False)

    def plan_example(
        self, args: Any, kwargs: Any, sizes: list[int], fewest_axes: int, is_wanted: bool = True
    ) -> Plan | Uncapturable:
        """With these leading sizes. The pass stops before any effect, and costs the budget nothing.

        Args:
            fewest_axes: a plan in which fewer are free is not kept.
            is_wanted: the user gave this example, so an error is raised and a refusal reported.
        """
        layout = structure.flatten((args, kwargs), given := list[Tensor]())
        own = {id(x): resized(x.detach(), sizes).contiguous() for x in given}
        request = _Request(*structure.unflatten(layout, (own[id(x)] for x in given)))
        found: Any = request.objection()
        with (
            self.snapshot.changing(),
            serving_modes(),
            shared_masks(),
            contextlib.ExitStack() as undo,
        ):
            try:
                example = found or trace_example(
                    self.module, request.args, request.kwargs, is_frozen=True
                )
            except Exception as error:
                if is_wanted:
                    raise
                return Unplannable(f"its code raised {error!r} on another batch size")
            if not found:
                for earlier in example.traces[:-1]:  # the plan is that of the call which repeats
                    _store_for_now(earlier, undo)
                found = example.refusal or example.traces[-1]
            plan = self._planned(request, found)
        if is_wanted or (isinstance(plan, Plan) and len(plan.ranges) >= fewest_axes):
            self._keep(request, plan)
        return plan

    def _planned(self, request: _Request, found: Trace | Uncapturable) -> Plan | Uncapturable:
        if isinstance(found, Uncapturable):
            return found
        layout = structure.flatten((request.args, request.kwargs), given := list[Tensor]())
        outer, running.plans_parts = running.plans_parts, None
        try:
            with torch.inference_mode(False), torch.no_grad():
                numbers = [[*map(id, request.tensors)].index(id(x)) for x in given]
                return Plan(self.snapshot, self.module, found, (layout, numbers), request.axes)
        except Uncapturable as refusal:
            return refusal.with_traceback(None)
        except Exception:  # someone else's code, in a form that nothing here foresaw
            if is_strict():
                raise
            return Unplannable(calls.UNFORESEEN)
        finally:
            running.plans_parts = outer

    def _keep(self, request: _Request, plan: Plan | Uncapturable) -> None:
        if isinstance(plan, Uncapturable):
            return self._note_refusal(request, plan)
        axes, cache, self._failures = len(plan.ranges), self._cache, 0
        self._too_wide |= {
            hash(x) for n, x in request.signatures.items() if axes < n <= request.axes
        }
        self._latest.clear()
        self._draws |= plan.draws
        if not self.is_part:
            self._calls_before_parts = max(
                2 * SIGHTINGS, _LOSS_BEFORE_PARTS / (plan.saved_time + 1)
            )
        self.refusals.pop(request.signature, None)
        self.snapshot.written |= plan.writes
        self.snapshot.epoch += 1
        signature, self._used_axes = request.signatures[axes], sorted({*self._used_axes, axes})
        others = [x for x in cache.entries.get(signature, []) if x.is_current(request.tensors)]
        others.sort(key=lambda x: -x.score)
        cache.put(signature, [*others[: _MOST_VARIANTS - 1], plan], cost=0)
        while sum(x.executable.table["buffer_bytes"] for x in self.plans()) > MOST_BUFFER_BYTES:
            if len(cache.entries) == 1:
                break
            cache.entries.popitem(last=False)
        return None

    def _note_refusal(self, request: _Request, why: Uncapturable) -> None:
        self._failures += 1
        is_lasting = why.lasting or self._failures == _MOST_PASSING_FAILURES
        self._cache.note_failure(request.signature, 0, is_lasting)
        title = f"{self.name} {', '.join(str(list(x.shape)) for x in request.tensors)}".strip()
        reason = f"{why.reason} ({why.place})" if why.place else why.reason
        if len(self.refusals) < _MOST_SHAPES:
            self.refusals[request.signature] = (
                f"{title}: its own code runs as it is, because {reason}"
            )
        if is_lasting and not (self._is_refused or self.is_part):
            warnings.warn(
                f"tsfast.freeze has no plan for {title}, because {reason}. The model's own code "
                "serves such requests, with plans for its parts. See report() for other shapes.",
                stacklevel=2,
            )
        self._is_refused |= is_lasting
        self.snapshot.is_refused |= is_lasting and not self.is_part
        self._failures *= not is_lasting


def _store_for_now(trace: Trace, undo: contextlib.ExitStack) -> None:
    """Sets the attributes that the traced call had set."""
    returned, stored = trace.result
    rest = iter(trace.evidence.outputs[structure.count_tensors(returned) :])
    for slot, value in zip(trace.stores, stored, strict=True):
        undo.callback(slot.put, slot.now())
        slot.put(structure.unflatten(value, rest))
