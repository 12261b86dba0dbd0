"""A recorded call, forward and backward, as one autograd node.

Forward is recorded once, on placeholders, whose autograd graph is kept without its memory. Backward
is recorded from that graph, once for each layout of the incoming gradients. What a replay cannot
do, such as a second derivative, runs the function again on the same random draws.
"""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch.overrides import TorchFunctionMode

from tsfast.backends.signature import signature_of
from tsfast.host import private
from tsfast.host.private import any_autocast, is_observed, is_transformed, profiler_is_on
from tsfast.runtime.program import view_on
from tsfast.runtime.recorder import DRAWS, Recorder, TensorLayout, Unrecordable, Whole, blank
from tsfast.runtime.replay import compile_replay
from tsfast.runtime.trees import leaves, map_leaves

Gradients = Sequence[Tensor | None]


def autocast_state() -> tuple[tuple[str, torch.dtype, bool], ...]:
    return tuple(
        (kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))
        for kind in ("cpu", "cuda")
    )


class _Redrawing(TorchFunctionMode):
    """Answers each random draw with the next of those that forward made."""

    def __init__(self, draws: Sequence[Tensor]) -> None:
        super().__init__()
        self.draws = iter(draws)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (
            next(self.draws).detach() if func in DRAWS.values() else func(*args, **(kwargs or {}))
        )


def _release(tensors: Sequence[Tensor]) -> None:
    for x in tensors:
        x.untyped_storage().resize_(0)


def _restore(released: Tensor, nbytes: int) -> None:
    memory = released.untyped_storage()
    memory.resize_(nbytes)
    blank(released.new_empty(0).set_(memory))  # through an alias, whose writes autograd ignores


class CallPlan:
    """Serves calls with the signature of `function(*args, **kwargs)`."""

    def __init__(
        self, name: str, node: Callable[..., Any], function: Callable[..., Any], args: Any,
        kwargs: Any,
    ) -> None:  # fmt: skip
        self.label, self.node, self.function = f"tsfast::{name}", node, function
        self.autocast, self.casts = autocast_state(), any_autocast()
        self.arguments = map_leaves((args, kwargs), Tensor, TensorLayout.of)
        self.layouts: list[TensorLayout] = leaves(self.arguments, TensorLayout)
        wanted = [x.requires_grad and is_grad_enabled() for x in leaves((args, kwargs))]
        recorder, result, saved = self._record_forward(wanted)
        program, input_count = recorder.program, len(self.layouts)

        self.outputs: list[Tensor] = leaves(result)
        if any(
            number is None or number < input_count for number in map(program.number, self.outputs)
        ):
            raise Unrecordable("it returns one of its arguments")
        self.kernels, self.conditions = recorder.kernels, recorder.conditions
        self.constant_outputs = [i for i, y in enumerate(self.outputs) if not y.requires_grad]
        self.differentiable = len(self.constant_outputs) < len(self.outputs)
        self.draws = recorder.draws
        self.saved = sorted({*saved, *self.draws}) if self.differentiable else []
        computed = [i for i in self.saved if i >= input_count and i not in self.draws]
        # An unsaved input matters to a second derivative only through what was computed from it.
        self.kept = [i for i in range(input_count) if computed and i not in self.saved]
        returned = result if isinstance(result, Tensor) else tuple(result)
        self.forward, self.source = compile_replay(recorder, (returned, (*map(Whole, self.saved),)))

        self.backwards: dict[Any, Callable[..., Gradients] | None] = {}
        self._placeholders, self._lock = recorder.tensors, threading.Lock()
        # What a replay saves: the placeholders, in the layouts that it gives them.
        self._like_saved = [
            view_on(recorder.tensors[i].untyped_storage(), program.variables[i]) for i in self.saved
        ]
        self._saved_layouts = [*map(TensorLayout.of, self._like_saved)]
        self._saved_bytes = [x.untyped_storage().nbytes() for x in self._like_saved]
        _release(self._placeholders)

    def _called_on(self, inputs: Sequence[Tensor]) -> Any:
        rest = iter(inputs)
        args, kwargs = map_leaves(self.arguments, TensorLayout, lambda _: next(rest))
        return self.function(*args, **kwargs)

    def _record_forward(self, wanted: list[bool]) -> tuple[Recorder, Any, set[int]]:
        saved, grad_mode = set[int](), is_grad_enabled()

        def note(x: Tensor) -> Tensor:
            if (number := recorder.program.number(recorder.checked(x))) is not None:
                saved.add(number)
            return x.detach()

        with torch.inference_mode(False), torch.set_grad_enabled(grad_mode):
            self.inputs = [
                layout.placeholder().requires_grad_(needs)
                for layout, needs in zip(self.layouts, wanted, strict=True)
            ]
            recorder = Recorder(self.inputs)
            with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x), recorder:
                return recorder, self._called_on(self.inputs), saved

    def run(self, tensors: list[Tensor], args: Any, kwargs: Any) -> Any:
        if self.casts and any_autocast():  # the recording holds the casts
            with private.without_autocast():
                return self.run(tensors, args, kwargs)
        if self.differentiable:
            return self.node(self, *tensors)
        if profiler_is_on():
            with private.profiler_range(self.label):
                return self.forward(*tensors)[0]
        return self.forward(*tensors)[0]

    def record_backward(self, saved: Sequence[Tensor], grads: Gradients) -> Any:
        """A function of the saved tensors and the given gradients, or None if there can be none."""
        if [TensorLayout.of(x) for x in saved] != self._saved_layouts:
            return None
        given = {
            i: TensorLayout.of(grad).placeholder()
            for i, grad in enumerate(grads)
            if grad is not None
        }
        with self._lock, private.without_autocast(), contextlib.suppress(Unrecordable):
            try:
                for x, nbytes in zip(self._like_saved, self._saved_bytes, strict=True):
                    _restore(x, nbytes)
                recorder = Recorder([*self._like_saved, *given.values()])
                recorder.foreign = set(map(private.storage_key, self._placeholders))
                with recorder:
                    found = _gradients(self.outputs, self.inputs, given, retain_graph=True)
                return compile_replay(recorder, (None, *found)).function
            finally:
                _release(self._like_saved)
        return None

    def differentiate_again(self, ctx: Any, saved: Sequence[Tensor], grads: Gradients) -> Gradients:
        """The gradients by way of the function itself, which autograd can transform at will."""
        known, wants_graph = dict(zip(self.saved, saved, strict=True)), is_grad_enabled()
        for i, (x, version) in zip(self.kept, ctx.kept if self.kept else (), strict=True):
            if private.version_of(x) != version:
                raise RuntimeError(
                    f"an argument of {self.label} was modified by an inplace operation, and this "
                    "derivative needs its earlier value: pass a clone"
                )
            known[i] = x
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.enable_grad())
            # Through views, so that the gradients stop here even if one input came from another.
            inputs = [
                known[i].view_as(known[i])
                if i in known
                else _placeholder(layout, like.requires_grad)
                for i, (layout, like) in enumerate(zip(self.layouts, self.inputs, strict=True))
            ]
            for kind, dtype, enabled in self.autocast:
                stack.enter_context(torch.autocast(kind, dtype, enabled))
            stack.enter_context(_Redrawing([known[i] for i in self.draws]))
            outputs = leaves(self._called_on(inputs))
        given = {i: grad for i, grad in enumerate(grads) if grad is not None}
        return None, *_gradients(outputs, inputs, given, create_graph=wants_graph)


def _placeholder(layout: TensorLayout, requires_grad: bool) -> Tensor:
    options: Any = {"dtype": layout.dtype, "device": layout.device, "requires_grad": requires_grad}
    return torch.empty_strided(layout.shape, layout.strides, **options)


def _gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], given: dict[int, Tensor], **options: bool
) -> list[Tensor | None]:
    """One for each input. `given` holds the incoming gradients by the number of their output."""
    wanted = [x for x in inputs if x.requires_grad]
    used = [outputs[i] for i in given]
    found = iter(private.gradients(used, wanted, [*given.values()], **options))
    return [next(found) if x.requires_grad else None for x in inputs]


def _forward(ctx: Any, plan: CallPlan, *tensors: Tensor) -> Any:
    result, saved = plan.forward(*tensors)
    ctx.plan = plan
    ctx.save_for_backward(*saved)
    if plan.kept:
        ctx.kept = [(tensors[i], private.version_of(tensors[i])) for i in plan.kept]
    if type(result) is tuple:
        ctx.mark_non_differentiable(*[result[i] for i in plan.constant_outputs])
        ctx.set_materialize_grads(False)
    return result


def _backward(ctx: Any, *grads: Tensor | None) -> Gradients:
    plan, saved = ctx.plan, ctx.saved_tensors
    transformed = is_grad_enabled() or is_observed() or is_transformed()
    described = None if transformed else signature_of(saved, grads)
    replay = None
    if described is not None:
        signature, tensors = described
        try:
            replay = plan.backwards[signature]
        except KeyError:
            replay = plan.backwards[signature] = plan.record_backward(saved, grads)
    if replay is None:
        found = plan.differentiate_again(ctx, saved, grads)
    elif any_autocast():
        with private.without_autocast():
            found = replay(*tensors)
    else:
        found = replay(*tensors)
    if plan.kept and not private.keeps_graph():
        ctx.kept = None
    return found


def node_for(name: str) -> Callable[..., Any]:
    """`node(plan, *tensors)`, which autograd and the profiler know as `tsfast::name`."""
    rule = {"forward": staticmethod(_forward), "backward": staticmethod(_backward)}
    return private.bare_apply(type(f"tsfast::{name}", (torch.autograd.Function,), rule))
