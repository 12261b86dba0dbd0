"""Serves the calls of one module by plans, or else by its own code, and decides what to plan."""

import collections
import contextlib
import math
import warnings
from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import native
from tsfast.host.private import any_autocast, own_call
from tsfast.rewrite.capture import structure
from tsfast.rewrite.capture.refusal import Uncapturable, refusal_for
from tsfast.rewrite.capture.trace import Trace, changes_itself, trace_call, trace_example
from tsfast.rewrite.masks import shared_masks
from tsfast.runtime.cache import SIGHTINGS, SignatureCache
from tsfast.serving.plan import UNSERVED, Plan
from tsfast.serving.planner import Form, Planner, has_fast_path
from tsfast.serving.record import MOST_BUFFER_BYTES, Unplannable
from tsfast.serving.requests import Request, signature_of
from tsfast.serving.snapshot import Snapshot

_MOST_PLANS, _MOST_VARIANTS, _MOST_SIGNATURES = 256, 4, 4096
_TIME_FOR_A_PLAN, _TIME_FOR_A_NODE = 15e6, 1.5e6  # nanoseconds
# Planning costs hundreds of requests. So a shape must come that often, or in a run: a few times
# among the latest unserved calls, with few other shapes.
_MANY_SIGHTINGS, _LATEST_CALLS, _SHAPES_IN_A_RUN = 256, 12, 3
_MOST_PASSING_FAILURES = 4  # so many temporary failures in a row count as a lasting one


@contextlib.contextmanager
def serving_modes() -> Iterator[None]:
    is_on = torch.is_autocast_enabled("cpu")
    with (
        torch.no_grad(),
        torch.autocast("cpu", enabled=False) if is_on else contextlib.nullcontext(),
    ):
        yield


class Server:
    def __init__(self, snapshot: Snapshot, module: nn.Module, name: str) -> None:
        self.snapshot, self.module, self.name = snapshot, module, name
        self.plans: dict[Plan, Hashable] = {}  # with their kinds of request, narrowest first
        self.refusals: dict[Hashable, str] = {}  # lines of the report, by signature
        self._fitting: dict[Hashable, list[tuple[Plan, Any]]] = {}  # by signature
        self._counts = SignatureCache[None](snapshot.budget, 0, _MANY_SIGHTINGS, math.inf)
        self._frequent = SignatureCache[None](snapshot.budget, 0, _MANY_SIGHTINGS)
        self._latest = collections.deque[int](maxlen=_LATEST_CALLS)  # hashes of signatures
        self._draws = self._widens = False  # whether a plan draws numbers, or takes any batch
        # The example's kind: plain if it draws no random numbers, fixed if it has no general plan.
        self._plain_kind = self._fixed_kind = None
        self._is_refused = False  # for a lasting reason, at any shape
        self._calls = self._failures = 0  # `_failures` counts temporary ones in a row

    def _fit(self, signature: Any, tensors: list[Tensor]) -> list[tuple[Plan, Any]]:
        """The plans that take these sizes, each with its executable's `shapes`."""
        known, kind = self._fitting, signature[0]  # a new plan replaces that dict
        plans = [plan for plan, own in self.plans.items() if own == kind]
        found = [(x, shapes) for x in plans if (shapes := x.executable.shapes(tensors))]
        if len(known) > _MOST_SIGNATURES:
            known.clear()
        if plans:  # any other signature may hold objects that the caller wants freed
            known[signature] = found
        return found

    def _plans_for(self, request: Request) -> list[Plan]:
        return [plan for plan, _ in self._fit(request.signature, request.tensors)]

    def plans_like(self, example: Request) -> list[Plan]:
        """The current plans for the example, if it can have any, and for another batch size."""

        def current(request: Request, form: Form) -> list[Plan]:
            for _ in range(_MOST_PASSING_FAILURES):  # the first calls may fill a cache
                plans = [x for x in self._plans_for(request) if x.premises.hold(request.tensors)]
                if plans:
                    break
                with self.snapshot, serving_modes(), shared_masks():
                    self._plan_request(request.copied(), form)
            return plans

        plans, other = current(example, Form.BOTH), example.at_another_batch()
        with contextlib.suppress(Exception):  # the model may take only its own batch size
            plans += current(other, Form.BOTH | Form.MADE_UP) if plans and other else []
        return [*dict.fromkeys(plans)]

    def serve(self, args: Any, kwargs: Any) -> Any:
        layout, tensors = structure.of_call(args, kwargs)
        tensors = [] if any(x.is_nested for x in tensors) else tensors  # those have no sizes
        signature = signature_of(layout, tensors)
        if (fitting := self._fitting.get(signature)) is None:
            fitting = self._fit(signature, tensors)
        self._calls += 1
        if fitting and fitting[0][0].executable.is_general and self._is_frequent(signature):
            self._plan_example(Request(args, kwargs), Form.EXACT | Form.MADE_UP)
        for plan, shapes in fitting:
            if (result := plan.serve(tensors, shapes)) is not UNSERVED:
                plan.last_use = self._calls
                self._counts.note_saved(plan.premises.saved_time)
                return result
        if signature[0] != self._plain_kind:  # its dropout must draw the masks that a plan would
            with serving_modes(), shared_masks():
                return self._without_a_plan(args, kwargs, signature)
        if torch.is_grad_enabled() or any_autocast():
            with serving_modes():
                return self._without_a_plan(args, kwargs, signature)
        return self._without_a_plan(args, kwargs, signature)

    def _is_frequent(self, signature: Any) -> bool:
        """Whether these shapes are so much of the traffic that an exact plan would pay."""
        self._frequent.get(key := self._counted(signature))
        if is_due := self._frequent.is_due(key):
            self._frequent.note_failure(key, 0, is_lasting=True)  # so another attempt waits longer
        return is_due

    def _without_a_plan(self, args: Any, kwargs: Any, signature: Any) -> Any:
        with self.snapshot as snapshot:
            if signature[1:] and (due := self._due(signature)):
                result = self._plan_request(Request(args, kwargs), due)
            else:
                result = self._by_own_code(args, kwargs)
            snapshot.note_result(result)
            return result

    def _by_own_code(self, args: Any, kwargs: Any) -> Any:
        if not self._draws:
            return own_call(self.module)(*args, **kwargs)
        with Request(args, kwargs).contiguous() as own:  # `rand_like` follows the layout
            return own_call(self.module)(*own.args, **own.kwargs)

    def _counted(self, signature: Any) -> int:
        """The key under which it is counted. It omits the batch if one plan may take any."""
        kind, *shapes = signature
        return hash(
            (kind, *[(x[1:], x[:1] == (1,)) for x in shapes]) if self._widens else signature
        )

    def _due(self, signature: Any) -> Form | None:
        """What to plan now: an exact plan if a shape recurs, both if only the kind does."""
        if not (self.plans or self._is_refused):
            return Form.BOTH if self._failures or self._calls >= SIGHTINGS else None
        counts, kind, key = self._counts, signature[0], self._counted(signature)
        self._latest.append(key)
        is_run = self._latest.count(key) >= SIGHTINGS and len({*self._latest}) <= _SHAPES_IN_A_RUN
        if kind != self._fixed_kind and counts.is_due(kind):
            counts.note_failure(kind, 0, is_lasting=True)  # so that the next attempt waits longer
            return Form.BOTH
        return Form.EXACT if counts.is_due(key, is_run or self._failures > 0) else None

    def _plan_request(self, request: Request, form: Form) -> Any:
        """Makes the call, and returns its result."""
        self._latest.clear()
        if _objection(request) or has_fast_path(self.module):  # tracing would skip that path
            self._plan_example(request, form)
            return self._by_own_code(*request)
        signature = request.signature  # before the call, which may reshape its arguments
        with request.contiguous() as own:
            result, found = trace_call(self.module, *own, is_frozen=True)
        if isinstance(found, Trace) and found.inputs(own.tensors) is None:
            found = changes_itself(found, lasting=False)
        self._plan(found, own, signature, form)
        return result

    def prepare(self, example: Request) -> None:
        """Plans the example as it is, and at other sizes. That costs the budget nothing."""
        balance, other = self.snapshot.budget.balance, example.at_another_batch()
        if other and len(other.tensors[0]) > 1:
            self._plan_example(other, Form.BOTH | Form.ANY_BATCH | Form.MADE_UP)
        forms = [*map(_form, self._plans_for(example))]
        if Form.EXACT not in forms:
            self._plan_example(example, Form.EXACT if forms else Form.BOTH, raises=True)
        for widest in [*self.plans][-1:]:
            for other in map(example.resized, widest.executable.symbols.likely_sizes()):
                if _form(widest) not in map(_form, self._plans_for(other)):
                    self._plan_example(other, _form(widest) | Form.MADE_UP)
        self.snapshot.budget.balance = balance
        kind = None if self._failures else example.signature[0]
        self._plain_kind = None if self._draws else kind
        self._fixed_kind = None if Form.GENERAL in map(_form, self.plans) else kind

    def _plan_example(self, request: Request, form: Form, raises: bool = False) -> None:
        """Plans from an extra pass of the model, which stops before any effect."""
        request = request.with_tensors([x.detach().contiguous() for x in request.tensors])
        with self.snapshot, serving_modes(), shared_masks(), ExitStack() as undo:
            try:
                found = _objection(request) or _repeating_trace(self.module, request, undo)
            except Exception as error:
                if raises:
                    raise
                found = Unplannable(f"it raised {error!r}", lasting=False)
            self._plan(found, request, request.signature, form)

    def _plan(self, found: Trace | Uncapturable, call: Request, signature: Any, form: Form) -> None:
        steps = len(found.graph.nodes) if isinstance(found, Trace) else found.steps / 8
        self._counts.charge(_TIME_FOR_A_PLAN + steps * _TIME_FOR_A_NODE)
        try:
            if isinstance(found, Uncapturable):
                raise found
            if found.evidence.draws and signature[0] == self._plain_kind:
                raise Unplannable("it draws random numbers only for some requests")
            with torch.inference_mode(False), torch.no_grad():
                planner = Planner(self.snapshot, self.module, found, call)
                for plan in planner.plans(form):
                    self._keep(plan, signature, planner.arguments)
        except (Uncapturable, Exception) as error:
            refusal = refusal_for(error)
            if Form.MADE_UP not in form:
                self._note_refusal(signature, refusal)

    def _keep(self, plan: Plan, signature: Any, tensors: list[Tensor]) -> None:
        self._draws |= plan.premises.draws
        self._widens |= plan.executable.is_split and bool(plan.executable.symbols.free)
        self._failures, plan.last_use = 0, self._calls
        self.refusals.pop(signature, None)
        self.snapshot.written |= plan.premises.writes
        self.snapshot.epoch += 1
        plans = sorted(self.plans, key=lambda x: x.last_use)
        fitting = dict(self._fit(signature, tensors))
        kept = [x for x in plans if x in fitting and x.premises.hold(tensors)][-_MOST_VARIANTS:]
        plans = [*(x for x in plans if x in kept or x not in fitting), plan][-_MOST_PLANS:]
        while len(plans) > 1 and sum(x.executable.buffer_bytes for x in plans) > MOST_BUFFER_BYTES:
            del plans[0]
        plans.sort(key=lambda x: (x.executable.is_general, len(x.executable.symbols.free)))
        self.plans = {x: self.plans.get(x) or signature[0] for x in plans}
        self._fitting = {}

    def _note_refusal(self, signature: Any, why: Uncapturable) -> None:
        self._failures += 1
        is_lasting = why.lasting or self._failures == _MOST_PASSING_FAILURES
        self._counts.note_failure(self._counted(signature), 0, is_lasting)
        title = f"{self.name} {', '.join(str([*shape]) for shape in signature[1:])}".strip()
        reason = f"{why.reason} ({why.place})" if why.place else why.reason
        if len(self.refusals) < _MOST_PLANS:
            self.refusals[signature] = f"{title}: its own code runs as it is, because {reason}"
        if is_lasting and not self._is_refused:
            warnings.warn(
                f"tsfast.freeze has no plan for {title}, because {reason}. The model's own code "
                "serves such requests. See report() for other shapes.",
                stacklevel=2,
            )
        self._is_refused |= is_lasting
        self._failures *= not is_lasting


def _form(plan: Plan) -> Form:
    return Form.GENERAL if plan.executable.is_general else Form.EXACT


def _objection(request: Request) -> Unplannable | None:
    if not native.INSTRUCTION_SETS:
        return Unplannable(native.FAILURE)
    if all(x.is_cpu and x.dtype != torch.float64 and x.numel() for x in request.tensors):
        return None
    return Unplannable("a plan needs tensors on the CPU, neither empty nor float64")


def _repeating_trace(module: nn.Module, request: Request, undo: ExitStack) -> Trace | Uncapturable:
    """The trace of a steady call. Until `undo` closes, the model keeps what earlier ones stored."""
    example = trace_example(module, *request, is_frozen=True)
    for trace in example.traces[:-1]:
        rest = iter(trace.evidence.outputs[trace.returned_count :])
        for slot, value in zip(trace.stores, trace.stored, strict=True):
            undo.callback(slot.put, slot.now())
            slot.put(structure.unflatten(value, rest))
    return example.refusal or example.traces[-1]
