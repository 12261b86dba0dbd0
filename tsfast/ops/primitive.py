"""Registers a kernel with `torch.library`, from one function that allocates its outputs.

That function is the schema, the fake rule and the allocator at once, so a fake's strides cannot
differ from the kernel's. A primitive `f` in family `g` (the module's name) is served by

    f_forward(*inputs, *outputs)
    f_backward(*inputs, *saved_outputs, *output_gradients, *input_gradients)

in csrc/g.cpp and tsfast/backends/triton/g.py. A gradient that nobody needs is None, and so is that
of an unused output other than the first. Primitives see float32 only, and trust their shapes: the
public function checks and widens.

The dispatcher costs more than a small kernel, so a call on ordinary tensors that nothing traces
goes straight to the same kernels, under the same autograd rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, empty_like, is_grad_enabled
from torch._C import _are_functorch_transforms_active, _get_tracing_state, _len_torch_dispatch_stack
from torch.compiler import is_compiling
from torch.nn import Parameter

from tsfast.backends import launcher
from tsfast.backends.recycling import SMALLEST, recycler
from tsfast.ops.layout import dense_like

_library = torch.library.Library("tsfast", "FRAGMENT")


def _register(name: str, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"tsfast::{name}", fake, lib=_library)
    return getattr(torch.ops.tsfast, name).default


def is_traced() -> bool:
    """Whether something records or transforms the operators that run."""
    return bool(
        is_compiling()
        or _len_torch_dispatch_stack()
        or _are_functorch_transforms_active()
        or _get_tracing_state()
    )


def _needs_dispatcher(tensors: Sequence[Tensor | None]) -> bool:
    """Whether something traces the call, or a tensor is more than its memory."""
    if is_traced():
        return True
    for x in tensors:
        if x is None or type(x) is Parameter:
            continue
        if type(x) is not Tensor or x.is_neg() or x._is_zerotensor():
            return True
    return False


class Primitive:
    """Call it as `primitive(backend, *inputs)`.

    The inputs come in this order: tensors with a gradient, of which the last may be a list;
    constant tensors; the addend; options that are not tensors.

    Args:
        constants: how many tensors have no gradient, such as indices and seeds.
        addend: the last tensor is only added to the first output. It is not saved, backward gets
            None for it, and its gradient is that output's.
        same_layout: how many of the leading gradients take their input's strides. The others are
            contiguous.
        differentiable: how many of the leading outputs have a gradient.
        saved: the positions of the outputs that backward reads.
        adjoint: for a linear map of the first input, `adjoint(backend, *output_gradients,
            *other_inputs)` in place of a backward kernel. The first input is then not saved.
        kernels_of: a primitive whose kernels serve this one, which only allocates other strides.
    """

    def __init__(
        self,
        allocate: Callable[..., Any],
        constants: int = 0,
        addend: bool = False,
        same_layout: int = 0,
        differentiable: int = 1,
        saved: Sequence[int] = (),
        adjoint: Callable[..., Tensor] | None = None,
        kernels_of: "Primitive | None" = None,
    ) -> None:
        self.allocate, self.adjoint, self.addend = allocate, adjoint, addend
        self.same_layout, self.differentiable, self.saved = same_layout, differentiable, saved
        self.family = allocate.__module__.rpartition(".")[2]
        self.name = name = allocate.__name__.lstrip("_")
        served_by = kernels_of.name if kernels_of else name
        self.forward_name, self.backward_name = f"{served_by}_forward", f"{served_by}_backward"
        inputs, returns = torch.library.infer_schema(allocate, mutates_args=())[1:].split(") -> ")
        self.tensor_count = inputs.count("Tensor")
        self.fixed_count = constants + addend
        self.variable_count = self.tensor_count - self.fixed_count
        self.list_at = self.variable_count - 1 if "Tensor[]" in inputs else None

        rule = {"forward": self._direct_forward, "backward": self._direct_backward}
        function = type(f"tsfast::{name}", (torch.autograd.Function,), rule)
        # Function.apply only adds what functorch needs, and functorch takes the dispatcher.
        self.apply: Any = super(torch.autograd.Function, function).apply  # type: ignore[misc]

        schema = f"(str backend, {inputs}) -> {returns}"
        self.op = _register(name, schema, self._forward, lambda _, *args: allocate(*args))
        torch.library.register_autograd(
            self.op, self._registered_backward, setup_context=self._registered_save, lib=_library
        )
        if adjoint is None:
            extra = "".join(f", Tensor? extra{i}" for i in range(len(saved) + differentiable))
            self.backward_op = _register(
                f"{name}_backward",
                f"(str backend, bool[] needed, {inputs}{extra}) -> Tensor[]",
                self._dispatched_backward,
                lambda _, needed, *args: self._dispatched_backward(None, needed, *args),
            )
            torch.library.register_autograd(self.backward_op, self._refuse, lib=_library)

    def __call__(self, backend: str, *inputs: Any) -> Any:
        tensors: Sequence[Any] = inputs[: self.tensor_count]
        if self.list_at is not None:
            tensors = self._flatten(tensors)
        if _needs_dispatcher(tensors):
            return self.op(backend, *inputs)
        if is_grad_enabled():
            return self.apply(backend, inputs, *tensors)
        return self._forward(backend, *inputs)

    def _flatten(self, values: Sequence[Any]) -> Sequence[Any]:
        at = self.list_at
        return values if at is None else (*values[:at], *values[at], *values[at + 1 :])

    def _regroup(self, flat: Sequence[Any], after: int) -> Sequence[Any]:
        """Undoes `_flatten`, given how many values follow the list."""
        at, end = self.list_at, len(flat) - after
        return flat if at is None else (*flat[:at], list(flat[at:end]), *flat[end:])

    def _forward(self, backend: str, *inputs: Any) -> Any:
        result = self.allocate(*inputs)
        outputs = result if type(result) is tuple else (result,)
        for output in outputs:
            if output.nbytes >= SMALLEST and backend == "cpu":
                recycler.warm(output)
        launcher(backend, self.family, self.forward_name)(*inputs, *outputs)
        return result

    def _backward(
        self,
        backend: str | None,
        needed: Sequence[bool],
        tensors: Sequence[Any],
        args: Sequence[Any],
    ) -> list[Tensor | None]:
        """A gradient or None for each flag. Without a back end they are only allocated."""
        gradients: list[Tensor | None] = [None] * len(needed)
        for i, wanted in enumerate(needed):
            if not wanted:
                continue
            gradient = gradients[i] = (empty_like if i < self.same_layout else dense_like)(
                tensors[i]
            )
            if backend == "cpu" and gradient.nbytes >= SMALLEST:
                recycler.warm(gradient)
        if backend:
            grouped = gradients if self.list_at is None else self._regroup(gradients, 0)
            launcher(backend, self.family, self.backward_name)(*args, *grouped)
        return gradients

    def _dispatched_backward(
        self, backend: str | None, needed: list[bool], *args: Any
    ) -> list[Tensor]:
        gradients = self._backward(backend, needed, self._flatten(args), args)
        return [gradient for gradient in gradients if gradient is not None]

    def _save(
        self, ctx: Any, backend: str, inputs: Sequence[Any], tensors: Sequence[Any], result: Any
    ) -> None:
        ctx.backend, ctx.options = backend, inputs[self.tensor_count :]
        if self.addend:
            tensors = *tensors[:-1], None
        if self.adjoint:
            tensors = None, *tensors[1:]
        if type(result) is tuple:
            tensors = *tensors, *[result[i] for i in self.saved]
            ctx.shape = result[0].shape
            ctx.mark_non_differentiable(*result[self.differentiable :])
            ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)

    def _gradients(self, ctx: Any, needs: Sequence[bool], grads: Sequence[Any]) -> Sequence[Any]:
        """One gradient for each of the flattened tensors."""
        stored, count = ctx.saved_tensors, len(needs)
        grads = grads[: self.differentiable]
        if grads[0] is None:
            given = [grad for grad in grads if grad is not None]
            if not given:
                return (None,) * count
            grads = given[0].new_zeros(ctx.shape), *grads[1:]
        fixed = [None] * self.fixed_count
        if self.adjoint:
            return self.adjoint(ctx.backend, *grads, *stored[1:], *ctx.options), *fixed
        if self.addend and needs[-1]:
            fixed[-1] = grads[0]
        needed = needs[: count - self.fixed_count]
        inputs = self._regroup(stored[:count], self.fixed_count)
        args = *inputs, *ctx.options, *stored[count:], *grads
        if not any(needed):
            return *[None] * len(needed), *fixed
        if is_grad_enabled() or _needs_dispatcher((*stored, *grads)):
            found = iter(self.backward_op(ctx.backend, list(needed), *args))
            return *[next(found) if wanted else None for wanted in needed], *fixed
        return *self._backward(ctx.backend, needed, stored, args), *fixed

    def _direct_forward(self, ctx: Any, backend: str, inputs: Sequence[Any], *tensors: Any) -> Any:
        result = self._forward(backend, *inputs)
        self._save(ctx, backend, inputs, tensors, result)
        return result

    def _direct_backward(self, ctx: Any, *grads: Tensor | None) -> tuple[Any, ...]:
        return None, None, *self._gradients(ctx, ctx.needs_input_grad[2:], grads)

    def _registered_save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        backend, *inputs = inputs
        self._save(ctx, backend, inputs, self._flatten(inputs[: self.tensor_count]), output)

    def _registered_backward(self, ctx: Any, *grads: Tensor | None) -> tuple[Any, ...]:
        needs = self._flatten(ctx.needs_input_grad[1 : 1 + self.tensor_count])
        gradients = self._regroup(self._gradients(ctx, needs, grads), self.fixed_count)
        return None, *gradients, *[None] * len(ctx.options)

    def _refuse(self, ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(
            f"tsfast's {self.name} kernel has no second derivative; "
            'run the forward pass under tsfast.use_backend("reference")'
        )


def primitive(**options: Any) -> Callable[[Callable[..., Any]], Primitive]:
    """Decorates the function that allocates a kernel's outputs. See `Primitive`."""
    return lambda allocate: Primitive(allocate, **options)
