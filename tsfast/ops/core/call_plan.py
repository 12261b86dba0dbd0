"""A recorded call, forward and backward, as one autograd node.

Forward is recorded once, on placeholders, whose autograd graph is kept without its memory. Backward
is recorded from that graph, once for each layout of the incoming gradients. What a replay cannot
do, such as a second derivative, runs the function again on the same random draws.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch.overrides import TorchFunctionMode

from tsfast.backends.signature import signature_of
from tsfast.host import private
from tsfast.host.private import any_autocast, is_observed, is_transformed, profiler_is_on
from tsfast.runtime.program import view_on
from tsfast.runtime.recorder import DRAWS, Recorder, Unrecordable, Whole, blank, placeholder
from tsfast.runtime.replay import compile_replay
from tsfast.runtime.trees import leaves, map_leaves

Gradients = Sequence[Tensor | None]


def autocast_state() -> tuple[tuple[str, torch.dtype, bool], ...]:
    kinds = "cpu", "cuda"
    return tuple((x, torch.get_autocast_dtype(x), torch.is_autocast_enabled(x)) for x in kinds)


class _Redrawing(TorchFunctionMode):
    """Answers each random draw with the next of those that forward made."""

    def __init__(self, draws: Sequence[Tensor]) -> None:
        super().__init__()
        self.draws = iter(draws)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_draw = func in DRAWS.values()
        return next(self.draws).detach() if is_draw else func(*args, **(kwargs or {}))


def _release(tensors: Sequence[Tensor]) -> None:
    for x in tensors:
        x.untyped_storage().resize_(0)


def _layouts(tensors: Sequence[Tensor]) -> Hashable:
    """Their signature, whether or not they need gradients."""
    described = signature_of([x.detach() for x in tensors])
    return described and described[0]


class CallPlan:
    """Serves calls with the signature of `function(*args, **kwargs)`."""

    def __init__(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.label, self.function = f"tsfast::{name}", function
        self.node = private.autograd_function(self.label, _forward, _backward)
        self.autocast, self.casts = autocast_state(), any_autocast()
        recorder, result, saved = self._record_forward(args, kwargs)
        program, input_count = recorder.program, len(self.inputs)

        self.outputs: list[Tensor] = leaves(result)
        if any(i is None or i < input_count for i in map(program.number, self.outputs)):
            raise Unrecordable("it returns one of its arguments")
        self.kernels, self.draws = recorder.kernels, recorder.draws
        self.settings = list(recorder.settings.items())
        self.constant_outputs = [i for i, y in enumerate(self.outputs) if not y.requires_grad]
        self.differentiable = len(self.constant_outputs) < len(self.outputs)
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
        self._saved_layouts = _layouts(self._like_saved)
        self._saved_bytes = [x.untyped_storage().nbytes() for x in self._like_saved]
        _release(self._placeholders)

    def _called_on(self, inputs: Sequence[Tensor]) -> Any:
        rest = iter(inputs)
        args, kwargs = map_leaves(self.arguments, Tensor, lambda _: next(rest))
        return self.function(*args, **kwargs)

    def _record_forward(self, args: Any, kwargs: Any) -> tuple[Recorder, Any, set[int]]:
        saved, grad_mode = set[int](), is_grad_enabled()

        def stand_in(x: Tensor) -> Tensor:
            return placeholder(x).requires_grad_(x.requires_grad and grad_mode)

        def note(x: Tensor) -> Tensor:
            if (number := recorder.program.number(recorder.checked(x))) is not None:
                saved.add(number)
            return x.detach()

        with torch.inference_mode(False), torch.set_grad_enabled(grad_mode):
            self.arguments = map_leaves((args, kwargs), Tensor, stand_in)
            self.inputs: list[Tensor] = leaves(self.arguments)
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
        if _layouts(saved) != self._saved_layouts:
            return None
        incoming = map_leaves(grads, Tensor, placeholder)
        with self._lock, private.without_autocast(), contextlib.suppress(Unrecordable):
            try:
                for x, nbytes in zip(self._like_saved, self._saved_bytes, strict=True):
                    x.untyped_storage().resize_(nbytes)
                    blank(x.new_empty(0).set_(x.untyped_storage()))  # autograd ignores this alias
                recorder = Recorder([*self._like_saved, *leaves(incoming)])
                recorder.foreign = set(map(private.storage_key, self._placeholders))
                with recorder:
                    found = _gradients(self.outputs, self.inputs, incoming, retain_graph=True)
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
                else x.new_empty_strided(x.shape, x.stride(), requires_grad=x.requires_grad)
                for i, x in enumerate(self.inputs)
            ]
            for kind, dtype, enabled in self.autocast:
                stack.enter_context(torch.autocast(kind, dtype, enabled))
            stack.enter_context(_Redrawing([known[i] for i in self.draws]))
            outputs = leaves(self._called_on(inputs))
        return None, *_gradients(outputs, inputs, grads, create_graph=wants_graph)


def _gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], incoming: Gradients, **options: bool
) -> list[Tensor | None]:
    """One for each input. An output whose incoming gradient is None is left out."""
    wanted = [x for x in inputs if x.requires_grad]
    used = [outputs[i] for i, grad in enumerate(incoming) if grad is not None]
    found = iter(private.gradients(used, wanted, leaves(incoming), **options))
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
