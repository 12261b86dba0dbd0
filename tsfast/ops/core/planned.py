"""Does a call's checks, back-end selection and planning once for each signature.

`@planned` marks a function of tensors and options that has no side effects. It runs as written
until a signature recurs, and from then on through the `CallPlan` recorded for that signature. Both
launch the same kernels on the same random draws, so the results are equal bit for bit.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_compiling

from tsfast.backends.selection import choices, select
from tsfast.backends.signature import signature_of
from tsfast.host.private import any_autocast, is_deterministic, is_observed, is_transformed
from tsfast.ops.core.call_plan import CallPlan, autocast_state
from tsfast.ops.core.opaque import P, R, as_one_call, is_captured
from tsfast.runtime.cache import Budget, SignatureCache
from tsfast.runtime.recorder import Unrecordable

_MOST_SIGNATURES = 512  # for each function
_REPLAY_SAVES, _RECORDING_COSTS = 30e3, 2e6  # nanoseconds, for a typical small op
_ALLOWANCE = 24 * _RECORDING_COSTS  # for each function
# With larger arguments the kernels take far longer than the Python around them.
_MOST_BYTES = {"cpu": 32 << 20, "cuda": 256 << 20}


class Direct:
    """Takes the place of a plan for a signature that is not recorded. `reason` says why."""

    def __init__(self, function: Callable[..., Any], reason: str, settings: Any = ()) -> None:
        self.function, self.reason, self.settings = function, reason, settings

    def run(self, tensors: list[Tensor], args: Any, kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


class Planner:
    """The plans of one function, by signature."""

    def __init__(self, function: Callable[..., Any], reference: Callable[..., Any] | None) -> None:
        self.function, self.reference = function, reference
        self.name = function.__name__.lstrip("_")
        self.cache = SignatureCache[CallPlan | Direct](
            Budget(_ALLOWANCE), _MOST_SIGNATURES, sightings=2, longest_gap=math.inf
        )
        # A hit reads the table and counts itself, as two calls of the cache would show in its time.
        self.plans, self.hits = self.cache.entries, 0

    def run_and_count(self, key: Any, tensors: list[Tensor], args: Any, kwargs: Any) -> Any:
        """Serves a call that has no valid plan."""
        self.cache.note_saved(self.hits * _REPLAY_SAVES)
        self.hits = 0
        capturing = tensors[0].is_cuda and torch.cuda.is_current_stream_capturing()
        if not self.cache.is_due(key) or capturing:
            return self.function(*args, **kwargs)
        plan = self._record(tensors, args, kwargs)
        is_direct = isinstance(plan, Direct)  # the reference has no checks, so ours run this time
        result = self.function(*args, **kwargs) if is_direct else plan.run(tensors, args, kwargs)
        self.cache.put(key, plan, _RECORDING_COSTS)
        return result

    def _record(self, tensors: list[Tensor], args: Any, kwargs: Any) -> CallPlan | Direct:
        if select(tensors[0], has_cuda_kernel=True) == "reference":
            return Direct(self.reference or self.function, "the reference serves it")
        if sum(x.nbytes for x in tensors) > _MOST_BYTES[tensors[0].device.type]:
            return Direct(self.function, "its arguments are large")
        try:
            plan = CallPlan(self.name, self.function, args, kwargs)
        except (Unrecordable, torch.OutOfMemoryError) as why:
            return Direct(self.function, str(why))
        if self.reference and not plan.kernels:
            with contextlib.suppress(Unrecordable, torch.OutOfMemoryError):
                twin = CallPlan(self.name, self.reference, args, kwargs)
                if twin.source == plan.source:
                    return Direct(self.reference, "it runs the reference's steps", plan.settings)
        return plan


PLANNERS: list[Planner] = []


def planned(
    reference: Callable[..., Any] | None = None,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Decorates a function that reads nothing but its arguments, and changes none of them.

    Args:
        reference: takes the same arguments, and is what the function does on the reference back
            end. A call that falls back to it then costs no more than plain PyTorch.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        planner = Planner(function, reference)
        plans = planner.plans
        PLANNERS.append(planner)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if is_compiling() or is_observed() or is_transformed():
                if is_captured():
                    return as_one_call(call, *args, **kwargs)
                return function(*args, **kwargs)
            described = signature_of(args, kwargs, is_grad_enabled(), is_deterministic())
            if described is None or not described[1]:
                return function(*args, **kwargs)
            signature, tensors = described
            key = signature, choices(tensors[0].is_cpu), any_autocast() and autocast_state()
            plan = plans.get(key)
            if plan is None:
                return planner.run_and_count(key, tensors, args, kwargs)
            for read, value in plan.settings:
                if read() != value:
                    return planner.run_and_count(key, tensors, args, kwargs)
            planner.hits += 1
            return plan.run(tensors, args, kwargs)

        vars(call)["planner"] = planner
        return call

    return decorate


def shared(x: Tensor) -> Tensor:
    """For an argument that a planned function uses more than once.

    Its gradients are then summed before any from outside are added, as in the plan's one node, and
    so are rounded in the same way.
    """
    return x.view_as(x) if x.requires_grad else x
