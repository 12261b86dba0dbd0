"""Serves a request by a plan for its shapes, or else by the model's own code."""

import collections
import contextlib
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import native
from tsfast.rewrite.capture import structure
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.examples import copied_arguments
from tsfast.rewrite.isolation import copy_of, is_strict, keeping_randomness
from tsfast.rewrite.patience import PAYBACK, Patience
from tsfast.serving.constants import Constants
from tsfast.serving.exposure import Exposure
from tsfast.serving.planned_call import PlannedCall
from tsfast.serving.record import MOST_BUFFER_BYTES, Unplannable

_MOST_SHAPES, _MOST_VARIANTS = 256, 4
_UNSERVED: Any = object()


@contextlib.contextmanager
def serving_modes() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


class _Method(nn.Module):
    """Makes a method of the model a module, which can be captured."""

    def __init__(self, model: nn.Module, name: str) -> None:
        super().__init__()
        self.model, self.name, self.method = model, name, getattr(model, name)

    def forward(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.method(*args, **kwargs)


class Server:
    """Plans run side by side. The model's own code runs under a lock, since it may keep state.

    Each such run begins a new epoch, in which every plan must check once that it still fits the
    model. Once the caller may have changed the model, a plan checks that at every request.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self.exposure = model, Exposure()
        self._entries: dict[str, nn.Module] = {"": model}  # by the name of the method
        self._plans: dict[Hashable, list[PlannedCall]] = {}
        self._lines: dict[Hashable, str] = {}  # of the report
        self._constants, self._patience, self._lock = Constants(), Patience(), threading.RLock()
        self._epoch = self._requests = 0
        self._written: dict[Hashable, str] = {}  # the attributes that any plan sets
        self._unstored: dict[PlannedCall, list[Tensor]] = {}  # until the model is next used
        self._has_warned = False

    def prepare(self, args: Any, kwargs: Any) -> None:
        """Plans the example."""
        signature = _described("", args, kwargs)[0]
        if self._plan("", args, kwargs) or not self._patience.may_soon_succeed(signature):
            return
        # A pass shows a wrong example, and fills the caches that are shared between models.
        with keeping_randomness(), serving_modes():
            own_args, own_kwargs = copied_arguments(args, kwargs)
            copy_of(self.model)(*own_args, **own_kwargs)
        self._patience = Patience()
        self._plan("", args, kwargs)

    def serve(self, method: str, args: Any, kwargs: Any, own_code: Callable[..., Any]) -> Any:
        signature, tensors = _described(method, args, kwargs)
        self._requests += 1
        plans = self._plans.get(signature)
        if plans and (result := self._by_plans(plans, tensors)) is not _UNSERVED:
            return result
        with self._lock:
            if tensors and self._patience.is_due(signature, self._requests):
                result = self._by_plans(self._plan(method, args, kwargs), tensors)
                if result is not _UNSERVED:
                    return result
            with self.using_model(), serving_modes():
                return own_code(*args, **kwargs)

    @contextlib.contextmanager
    def using_model(self, may_change: bool = True) -> Iterator[nn.Module]:
        """The model, with the attributes that the requests so far would have set."""
        with self._lock:
            self._store()
            self._epoch += may_change
            yield self.model

    def report(self, steps: bool) -> list[str]:
        lines = []
        for signature, line in list(self._lines.items()):
            lines.append(line)
            for planned in self._plans.get(signature, []) if steps else ():
                lines += [planned.graph.source, str(planned.plan), ""]
        return lines

    def _by_plans(self, plans: list[PlannedCall], tensors: list[Tensor]) -> Any:
        for planned in plans:
            is_checked = planned.epoch == self._epoch and not self.exposure.may_have_changed()
            if not is_checked and not self._fits(planned, tensors):
                continue
            try:
                outputs = planned.plan.serve([*map(Tensor.contiguous, tensors)])
            except Exception:  # another branch, or an error that the model's own code raises again
                planned.misses += 1
                continue
            planned.hits += 1
            planned.last_request = self._requests
            if planned.hits == PAYBACK:
                self._patience.unpaid -= 1
            if planned.writes:
                self._unstored.pop(planned, None)
                self._unstored[planned] = outputs
            return planned.result(outputs)
        return _UNSERVED

    def _fits(self, planned: PlannedCall, tensors: list[Tensor]) -> bool:
        with self._lock:
            self._store()
            if planned.reads.keys() & self._written.keys() or not planned.fits(tensors):
                return False
            planned.epoch = self._epoch
            return True

    def _store(self) -> None:
        for planned in list(self._unstored):
            if outputs := self._unstored.pop(planned, None):
                planned.store(outputs)

    def _plan(self, method: str, args: Any, kwargs: Any) -> list[PlannedCall]:
        """The new plan, as a list, which is empty if there can be none."""
        signature, tensors = _described(method, args, kwargs)
        title = f"{method} {', '.join(str(list(x.shape)) for x in tensors)}".strip()
        self._store()
        try:
            planned = self._new_plan(method, args, kwargs)
        except (Unplannable, Uncapturable) as why:
            self._note_failure(signature, title, why)
            return []
        planned.last_request = self._requests
        self._patience.note_capture(signature)
        self._written |= planned.writes
        self._epoch += 1
        others = [x for x in self._plans.get(signature, []) if x.fits(tensors)]
        others.sort(key=lambda x: x.misses - x.hits)
        self._plans[signature] = [*others[: _MOST_VARIANTS - 1], planned]
        self._lines[signature] = f"{title}: {_summary(planned)}"
        self._forget_unused(signature)
        return [planned]

    def _note_failure(self, signature: Hashable, title: str, why: BaseException) -> None:
        lasting, place = getattr(why, "lasting", True), getattr(why, "place", "")
        self._patience.note_failure(signature, lasting)
        if signature in self._plans or len(self._lines) > 2 * _MOST_SHAPES:
            return
        reason = f"{why} ({place})" if place else why
        self._lines[signature] = f"{title}: the snapshot runs as it is, because {reason}"
        if lasting and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"tsfast.freeze has no plan for {title}, because {reason}. The model's own code "
                "serves such requests. See report() for any other shapes.",
                stacklevel=2,
            )

    def _forget_unused(self, newest: Hashable) -> None:
        """Drops the plans that have waited longest for a request, until all fit the limits."""

        def is_over() -> bool:
            nbytes = sum(x.plan.nbytes for plans in self._plans.values() for x in plans)
            return nbytes > MOST_BUFFER_BYTES or len(self._plans) > _MOST_SHAPES

        def last_request(signature: Hashable) -> int:
            return max(x.last_request for x in self._plans[signature])

        while len(self._plans) > 1 and is_over():
            oldest = min((x for x in self._plans if x != newest), key=last_request)
            # It was planned in vain if it must be planned again, so later plans wait longer.
            self._patience.unpaid += sum(x.hits >= PAYBACK for x in self._plans.pop(oldest))
            del self._lines[oldest]

    def _new_plan(self, method: str, args: Any, kwargs: Any) -> PlannedCall:
        layout = structure.flatten((args, kwargs), given := list[Tensor]())
        if not native.INSTRUCTION_SETS:
            raise Unplannable(native.FAILURE)
        if not all(x.is_cpu and x.dtype != torch.float64 and x.numel() for x in given):
            raise Unplannable("a plan needs tensors on the CPU, neither empty nor float64")
        if method not in self._entries:
            self._entries[method] = _Method(self.model, method)
        try:
            with serving_modes(), keeping_randomness():
                copies = {
                    id(x): x.detach().clone(memory_format=torch.contiguous_format) for x in given
                }
                args, kwargs = structure.unflatten(layout, (copies[id(x)] for x in given))
                planned = PlannedCall(self._entries[method], args, kwargs, self._constants)
        except Unplannable:
            raise
        except Exception:  # someone else's code, in a form that nothing here foresaw
            if is_strict():
                raise
            raise Unplannable("tsfast could not record one of its operators") from None
        for place in planned.reads.keys() & self._written.keys():
            raise Unplannable(f"it reads `{self._written[place]}`, which another request sets")
        return planned


def _described(method: str, args: Any, kwargs: Any) -> tuple[Hashable, list[Tensor]]:
    layout, tensors = structure.of_call(args, kwargs)
    return (method, layout, *[(x.shape, x.dtype, x.is_cpu, type(x)) for x in tensors]), tensors


def _summary(planned: PlannedCall) -> str:
    plan = planned.plan
    left = collections.Counter(plan.left_to_torch)
    rest = ", ".join(f"{count} × {name}" for name, count in left.most_common())
    counts = f"{plan.folded} operators folded, {plan.kernels} kernels in C++"
    if plan.samples < plan.batch:
        counts += f" for {plan.samples} of the samples at a time"
    return f"{counts}; torch runs {rest}" if rest else f"{counts}, in one call"
