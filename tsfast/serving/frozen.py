"""The frozen model: it serves a request by a plan for its shapes, or by the model's own code."""

import collections
import contextlib
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import cuda_graph as graphs
from tsfast.backends import native
from tsfast.host.private import tree_map_only
from tsfast.models import Composed
from tsfast.rewrite.acceleration import accelerate, undo_acceleration
from tsfast.rewrite.capture import structure
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.examples import as_arguments, copied_arguments
from tsfast.rewrite.isolation import copy_of, is_strict, keeping_randomness
from tsfast.rewrite.patience import PAYBACK, Patience
from tsfast.serving.constants import Constants
from tsfast.serving.planned_call import PlannedCall
from tsfast.serving.record import Unplannable
from tsfast.serving.requests import Example

_MOST_SHAPES, _MOST_VARIANTS = 256, 4
_MOST_BUFFER_BYTES = 128 << 20  # of all the plans, for each thread
_UNSERVED: Any = object()


@contextlib.contextmanager
def _serving_modes() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield


class Frozen:
    """What `freeze` returns. It takes the model's own arguments, from any number of threads.

    Plans run side by side. The model's own code runs under a lock, since it may keep state. Each
    such run begins a new epoch, in which every plan must check once that it still fits the model.
    """

    def __init__(
        self,
        model: nn.Module,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        cuda_graph: bool = False,
    ) -> None:
        self._model, self._example = model, Example(model, args, kwargs)
        self._arguments = (*copied_arguments(args, kwargs), cuda_graph)
        self._plans: dict[Hashable, list[PlannedCall]] = {}
        self._lines: dict[Hashable, str] = {}  # of the report
        self._constants, self._patience, self._lock = Constants(), Patience(), threading.RLock()
        self._epoch = self._requests = 0
        self._written: dict[Hashable, str] = {}  # the attributes that any plan sets
        self._unstored: dict[
            PlannedCall, list[Tensor]
        ] = {}  # until the model's own code runs again
        self._graphed = None
        if cuda_graph:
            graphs.check_device(structure.of_call(args, kwargs)[1][0].device)
            self._graphed = graphs.Graphed(lambda args, kwargs: model(*args, **kwargs))
            self(*args, **kwargs)
        elif not self._plan(args, kwargs) and self._patience.may_soon_succeed(
            _described(args, kwargs)[0]
        ):
            # A pass shows a wrong example, and fills the caches that are shared between models.
            with keeping_randomness(), _serving_modes():
                own_args, own_kwargs = copied_arguments(args, kwargs)
                copy_of(model)(*own_args, **own_kwargs)
            self._patience = Patience()
            self._plan(args, kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy makes its own plans."""
        with self._lock:
            self._store()
            return Frozen, (copy_of(self._model), *self._arguments)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        signature, tensors = _described(args, kwargs)
        self._requests += 1
        plans = self._plans.get(signature)
        if plans and (result := self._serve(plans, tensors)) is not _UNSERVED:
            return result
        with self._lock:
            if not self._graphed and self._patience.is_due(signature, self._requests):
                result = self._serve(self._plan(args, kwargs), tensors)
                if result is not _UNSERVED:
                    return result
            return self._run_own_code(args, kwargs)

    def report(self, steps: bool = False) -> str:
        """For each shape that has recurred: what was folded, and what runs in C++ or in torch.

        Args:
            steps: also lists the rewritten graph and every step of each plan.
        """
        lines = []
        for signature, line in list(self._lines.items()):
            lines.append(line)
            for planned in self._plans.get(signature, []) if steps else ():
                lines += [planned.graph.source, str(planned.plan), ""]
        return "\n".join(lines)

    def _serve(self, plans: list[PlannedCall], tensors: list[Tensor]) -> Any:
        for planned in plans:
            if planned.epoch != self._epoch and not self._fits(planned, tensors):
                continue
            try:
                outputs = planned.plan.serve([*map(Tensor.contiguous, tensors)])
            except Exception:  # the model's own code raises it again, or catches it
                return _UNSERVED
            if outputs is None:
                planned.misses += 1
                continue
            planned.hits += 1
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

    def _run_own_code(self, args: Any, kwargs: Any) -> Any:
        self._store()
        self._epoch += 1
        try:
            with _serving_modes():
                if self._graphed:
                    return tree_map_only(Tensor, Tensor.clone, self._graphed(args, kwargs))
                return self._model(*args, **kwargs)
        except Exception as error:
            if explained := self._example.explained(error, args, kwargs):
                raise explained from error
            raise

    def _plan(self, args: Any, kwargs: Any) -> list[PlannedCall]:
        """The new plan, as a list, which is empty if there can be none."""
        signature, tensors = _described(args, kwargs)
        shapes = ", ".join(str(list(x.shape)) for x in tensors)
        self._store()
        try:
            planned = self._new_plan(args, kwargs)
        except (Unplannable, Uncapturable) as why:
            self._patience.note_failure(signature, getattr(why, "lasting", True))
            if signature not in self._plans and len(self._lines) <= _MOST_SHAPES:
                place = f" ({why.place})" if getattr(why, "place", "") else ""  # type: ignore[union-attr]
                self._lines[signature] = (
                    f"{shapes}: the snapshot runs as it is, because {why}{place}"
                )
            return []
        self._patience.note_capture(signature)
        self._written |= planned.writes
        self._epoch += 1
        others = sorted(self._plans.get(signature, []), key=lambda x: x.misses - x.hits)
        self._plans[signature] = [*others[: _MOST_VARIANTS - 1], planned]
        self._lines[signature] = f"{shapes}: {_summary(planned)}"
        return [planned]

    def _new_plan(self, args: Any, kwargs: Any) -> PlannedCall:
        layout = structure.flatten((args, kwargs), given := list[Tensor]())
        if not native.INSTRUCTION_SETS:
            raise Unplannable(native.FAILURE)
        if not all(x.is_cpu and x.dtype != torch.float64 and x.numel() for x in given):
            raise Unplannable("a plan needs tensors on the CPU, neither empty nor float64")
        if len(self._plans) >= _MOST_SHAPES:
            raise Unplannable("it has met too many shapes")
        if sum(x.plan.nbytes for plans in self._plans.values() for x in plans) > _MOST_BUFFER_BYTES:
            raise Unplannable("the plans for other shapes have taken all their memory")
        try:
            with _serving_modes(), keeping_randomness():
                copies = {
                    id(x): x.detach().clone(memory_format=torch.contiguous_format) for x in given
                }
                args, kwargs = structure.unflatten(layout, (copies[id(x)] for x in given))
                planned = PlannedCall(self._model, args, kwargs, self._constants)
        except Unplannable:
            raise
        except Exception:  # someone else's code, in a form that nothing here foresaw
            if is_strict():
                raise
            raise Unplannable("tsfast could not record one of its operators") from None
        for place in planned.reads.keys() & self._written.keys():
            raise Unplannable(f"it reads `{self._written[place]}`, which another request sets")
        return planned


def _described(args: Any, kwargs: Any) -> tuple[Hashable, list[Tensor]]:
    layout, tensors = structure.of_call(args, kwargs)
    return (layout, *[(x.shape, x.dtype, x.is_cpu, type(x)) for x in tensors]), tensors


def _summary(planned: PlannedCall) -> str:
    plan = planned.plan
    left = collections.Counter(plan.left_to_torch)
    rest = ", ".join(f"{count} × {name}" for name, count in left.most_common())
    counts = f"{plan.folded} operators folded, {plan.kernels} kernels in C++"
    return f"{counts}; torch runs {rest}" if rest else f"{counts}, in one call"


def freeze(model: nn.Module, example_inputs: Any, cuda_graph: bool = False) -> Frozen:
    """A snapshot of the model in evaluation mode, for inference with the least latency.

    The example's shapes get a plan at once, and other shapes when they recur. For a plan, the rules
    of `accelerate` are applied, constants are folded, weights packed and buffers placed. Requests
    then replay it in C++, without the GIL. Where there can be no plan, the snapshot's own code
    runs. `report()` says which.

    Args:
        example_inputs: a tensor, a tuple of the positional arguments or a dict of keyword ones.
        cuda_graph: on a GPU, replay requests as CUDA graphs. This has never run on a device.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    with torch.inference_mode(False):
        snapshot = accelerate(undo_acceleration(copy_of(model)).eval())
    for module in snapshot.modules():
        if isinstance(module, Composed):
            module.always_folds = True
    return Frozen(snapshot, *as_arguments(snapshot, example_inputs), cuda_graph)
