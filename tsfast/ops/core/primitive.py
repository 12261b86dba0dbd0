"""Registers a kernel with `torch.library` and autograd, from its allocator and its definition.

The allocator is the schema, the fake rule and the source of the outputs at once, so a fake's
strides cannot differ from the kernel's. Its annotations give each argument's role, as listed
below. Tensors come first, one of them may be a list, and a plain one has a contiguous gradient.
`Annotated[int, names]` is an option that the kernels know by its position in the tuple `names`.

A primitive `_f` (or `f_primitive`, where other modules import it) in family `g` is served by

    f_forward(*inputs, *outputs)
    f_backward(*inputs, *saved_outputs, *output_gradients, *input_gradients)

in csrc/ops/g.cpp and kernels/triton/g.py. A gradient that nobody needs is None, and so is
that of an unused output other than the first. Primitives trust their shapes: the public function
checks them. Each real tensor may be float32, bfloat16 or float16, and a gradient has its tensor's
dtype. Where the first result's dtype does not follow from the inputs, the option `dtype` gives it.

The definition computes the same in plain PyTorch, and draws dropout from the same seeds. It gets
the inputs that it names, so it is often the op's reference. It runs on the reference back end, and
for all that a pair of kernels cannot do: `torch.func`, forward mode and second derivatives.

Eager and traced calls share one autograd rule. They differ in the last step alone: the dispatcher
costs more than a small kernel, so ordinary tensors go straight to the launcher.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Annotated, Any, TypeVar

import torch
from torch import Tensor, empty_like, is_grad_enabled
from torch.compiler import is_compiling
from torch.nn import Parameter

from tsfast.backends import launcher
from tsfast.backends.selection import Unproven
from tsfast.host import private
from tsfast.host.private import foreign_modes, is_transformed, is_zero_tensor, jit_is_tracing
from tsfast.ops.core import trial
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.opaque import as_one_call, is_captured
from tsfast.ops.core.precision import launch_on_cpu
from tsfast.ops.core.roles import Signature
from tsfast.reference.precision import HALVES, widen
from tsfast.reference.waiting import without_waiting
from tsfast.runtime import recorder
from tsfast.runtime.recycling import SMALLEST, recycler

T = TypeVar("T")
Gradients = list[Tensor | None]

Strided = Annotated[T, "strided"]
"""An argument whose gradient takes its strides."""
Constant = Annotated[T, "constant"]
"""An argument or a result with no gradient, such as indices."""
Addend = Annotated[T, "addend"]
"""Only added to the first result. It is not saved, and its gradient is that result's."""
Linear = Annotated[T, "linear"]
"""The first argument of a linear map. It is not saved, and the `adjoint` gives its gradient."""
Bias = Annotated[T, "bias"]
"""No gradient depends on its values. It is not saved, and backward gets a blank of its shape."""
Weight = Annotated[T, "weight"]
"""Only the first argument's gradient depends on its values. Without that it is like a `Bias`."""
Layout = Annotated[T, "layout"]
"""An option for the allocator, which the kernels do not see. These come last."""
Saved = Annotated[T, "saved"]
"""A result that backward reads."""

Seed = Annotated[Constant[Tensor | None], "seed"]
"""The key of a dropout mask, from `draw_seed`.

The definition gets `seed` as its rate `p`, and one such as `gate_seed` as `gate_p`.
"""
Scratch = Saved[Constant[Tensor]]

PRIMITIVES: dict[str, "Primitive"] = {}

_library = torch.library.Library("tsfast", "FRAGMENT")


def _register(name: str, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"tsfast::{name}", fake, lib=_library)
    return getattr(torch.ops.tsfast, name).default


def _needs_dispatcher(tensors: Sequence[Tensor | None]) -> bool:
    """Whether something records the call, or a tensor is more than its memory."""
    if is_compiling() or foreign_modes() or jit_is_tracing():
        return True
    for x in tensors:
        if type(x) is Tensor:
            if x.is_neg() or is_zero_tensor(x):
                return True
        elif x is not None and type(x) is not Parameter:
            return True
    return False


def _drop_by_kernel(seed: Tensor, x: Tensor, p: float) -> Tensor:
    return PRIMITIVES["dropout"](Unproven("triton"), x, seed, p)


class Primitive:
    """Call it as `primitive(backend, *inputs)`.

    Args:
        definition: gives the results, and may leave out trailing scratch.
        adjoint: for a `Linear` argument, `adjoint(backend, gradient, *other_inputs)` in place of a
            backward kernel. By default the map is its own adjoint.
    """

    def __init__(
        self,
        allocate: Callable[..., Any],
        definition: Callable[..., Any],
        adjoint: Callable[..., Tensor] | None = None,
    ) -> None:
        self.allocate, self._definition = allocate, definition
        self._parameters = list(inspect.signature(definition).parameters)
        self.signature = signature = Signature(allocate)
        self.adjoint = adjoint or (self if "linear" in signature.roles else None)
        self.family = allocate.__module__.rpartition(".")[2]
        self.name = name = allocate.__name__.lstrip("_").removesuffix("_primitive")
        self.forward_name, self.backward_name = f"{name}_forward", f"{name}_backward"
        PRIMITIVES[name] = self

        self.apply = private.autograd_function(f"tsfast::{name}", self._forward, self._backward)
        schema = f"(str backend, {signature.arguments}) -> {signature.returns}"
        self.op = _register(name, schema, self._launch, lambda _, *inputs: allocate(*inputs))
        _library.impl(name, self._dispatched, "Autograd")
        if self.adjoint is None:
            count = len(signature.saved) + signature.differentiable
            extra = "".join(f", Tensor? extra{i}" for i in range(count))
            self.backward_op = _register(
                self.backward_name,
                f"(str backend, bool[] needed, {signature.arguments}{extra}) -> Tensor[]",
                self._dispatched_backward,
                lambda _, *args: self._dispatched_backward(None, *args),
            )

    def __call__(self, backend: str, *inputs: Any) -> Any:
        if backend == "reference":
            return self.definition(*inputs)
        if is_transformed():
            return self._defined(*inputs)
        if is_captured():
            return as_one_call(self, backend, *inputs)
        if type(backend) is Unproven:
            backend = str(backend)  # backward and the adjoints follow forward, with no trial
            if not trial.serves(self, backend, inputs):
                return self.fall_back(*inputs)
        tensors = self.signature.spread(inputs)
        if _needs_dispatcher(tensors):
            return self.op(backend, *inputs)
        if is_grad_enabled():
            return self.apply(self._launch, backend, inputs, *tensors)
        if private.profiler_is_on():
            with private.profiler_range(f"tsfast::{self.name}"):
                return self._launch(backend, *inputs)
        return self._launch(backend, *inputs)

    def definition(self, *inputs: Any) -> Any:
        named = self.signature.by_name(inputs)
        result = self._definition(**{x: named[x] for x in self._parameters if x in named})
        return result if self.signature.returns == "Tensor" or type(result) is tuple else (result,)

    def fall_back(self, *inputs: Any) -> Any:
        """The definition, where it stands in for a GPU kernel.

        Plain operators take twenty launches to draw a seed's mask, so the dropout kernel draws it.
        """
        arguments = list(inputs)
        for i in self.signature.seeds:
            if inputs[i] is not None and self.name != "dropout":
                arguments[i] = functools.partial(_drop_by_kernel, inputs[i])
        with without_waiting():
            return self._defined(*arguments)

    def _defined(self, *inputs: Any) -> Any:
        """The definition, with the dtype that the kernel's result has."""
        if "dtype" not in self.signature.names:
            return self.definition(*inputs)
        dtype = inputs[self.signature.names.index("dtype")]
        with torch.autocast(inputs[0].device.type, dtype, enabled=dtype in HALVES):
            result = self.definition(*inputs)
        return (result[0].to(dtype), *result[1:]) if type(result) is tuple else result.to(dtype)

    def _dispatched(self, backend: str, *inputs: Any) -> Any:
        return self.apply(self._redispatch, backend, inputs, *self.signature.spread(inputs))

    def _redispatch(self, backend: str, *inputs: Any) -> Any:
        with private.below_autograd():
            return self.op(backend, *inputs)

    def _launch(self, backend: str, *inputs: Any) -> Any:
        result = self.allocate(*inputs)
        outputs = result if type(result) is tuple else (result,)
        for output in outputs:
            if output.nbytes >= SMALLEST and backend == "cpu" and not recorder.current():
                recycler.warm(output)
        self._run(backend, self.forward_name, inputs, (), outputs)
        return result

    def _run(self, backend: str, kernel: str, inputs: Any, extra: Any, outputs: Any) -> None:
        signature, run = self.signature, launcher(backend, self.family, kernel)
        if backend == "cpu":
            launch_on_cpu(run, kernel, (*inputs[: signature.kernel_count], *extra), outputs)
        else:
            run(*signature.kernel_inputs(inputs), *extra, *outputs)

    def _forward(
        self, ctx: Any, run: Callable[..., Any], backend: str, inputs: Sequence[Any], *tensors: Any
    ) -> Any:
        signature, result, stored = self.signature, run(backend, *inputs), list(tensors)
        slots, blanks = signature.slots(len(tensors)), {}
        for i in slots["unsaved"]:
            stored[i] = None
        for i in slots["bias" if ctx.needs_input_grad[3] else "parameter"]:
            if (x := tensors[i]) is not None:
                stored[i], blanks[i] = None, (x.shape, x.dtype)
        ctx.call = backend, inputs[signature.tensor_count :], slots, blanks
        if self.adjoint:
            ctx.input_shape = tensors[0].shape
        if type(result) is tuple:
            stored += [result[i] for i in signature.saved]
            ctx.shape = result[0].shape
            ctx.mark_non_differentiable(*result[signature.differentiable :])
            ctx.set_materialize_grads(False)
        ctx.save_for_backward(*stored)
        return result

    def _backward(self, ctx: Any, *grads: Any) -> tuple[Any, ...]:
        (backend, options, slots, blanks), needs = ctx.call, ctx.needs_input_grad[3:]
        signature, stored, count = self.signature, list(ctx.saved_tensors), len(needs)
        grads = grads[: signature.differentiable]
        if not (given := [grad for grad in grads if grad is not None]):
            return (None,) * (3 + count)
        if grads[0] is None:
            grads = given[0].new_zeros(ctx.shape), *grads[1:]
        for i, (shape, dtype) in blanks.items():
            stored[i] = torch.empty(shape, dtype=dtype, device=grads[0].device)
        needed = [i for i in slots["by kernel"] if needs[i]]
        batched = is_transformed() or any(map(private.is_batched_gradient, given))
        found: Gradients = [None] * count
        if self.adjoint and not batched:
            found[0] = self.adjoint(backend, *grads, *stored[1:], *options)
        elif self.adjoint:  # a linear map has the same derivative everywhere
            origin = torch.zeros(ctx.input_shape, dtype=torch.float32, device=grads[0].device)
            found = self._by_definition([origin, *stored[1:]], options, [0], grads)
        elif needed and (batched or is_grad_enabled()):
            found = self._by_definition(stored[:count], options, needed, grads)
        elif needed:
            args = *signature.gather(stored[:count]), *options, *stored[count:], *grads
            if _needs_dispatcher(stored + given):
                flags = [i in needed for i in range(count)]
                computed = iter(self.backward_op(backend, flags, *args))
                found = [next(computed) if is_needed else None for is_needed in flags]
            else:
                found = self._launch_backward(backend, needed, args)
        for i in slots["addend"]:
            found[i] = grads[0] if needs[i] else None
        return None, None, None, *found

    def _by_definition(
        self, tensors: list[Any], options: Sequence[Any], needed: list[int], grads: Sequence[Any]
    ) -> Gradients:
        def function(*chosen: Tensor) -> list[Tensor]:
            for i, x in zip(needed, chosen, strict=True):
                tensors[i] = x
            result = self.definition(*self.signature.gather(widen(tensors)), *options)
            pairs = zip(result if type(result) is tuple else (result,), grads, strict=False)
            return [y.to(grad.dtype) for y, grad in pairs if grad is not None]

        with torch.autocast(grads[0].device.type, enabled=False):
            pull_back = torch.func.vjp(function, *(tensors[i] for i in needed))[1]
            found = iter(pull_back([grad for grad in grads if grad is not None]))
        return [next(found) if i in needed else None for i in range(len(tensors))]

    def _launch_backward(self, backend: str | None, needed: Iterable[int], args: Any) -> Gradients:
        """Without a back end the gradients are only allocated."""
        signature, tensors = self.signature, self.signature.spread(args)
        found: Gradients = [None] * len(tensors)
        strided = signature.slots(len(tensors))["strided"]
        for i in needed:
            x = found[i] = empty_like(tensors[i]) if i in strided else dense_like(tensors[i])
            if backend == "cpu" and x.nbytes >= SMALLEST and not recorder.current():
                recycler.warm(x)
        if backend:
            outputs = [*compress(signature.gather(found), signature.by_kernel)]
            self._run(backend, self.backward_name, args, args[len(signature.names) :], outputs)
        return found

    def _dispatched_backward(self, backend: Any, flags: list[bool], *args: Any) -> list[Tensor]:
        found = self._launch_backward(backend, compress(range(len(flags)), flags), args)
        return [x for x in found if x is not None]


def primitive(
    definition: Callable[..., Any], adjoint: Callable[..., Tensor] | None = None
) -> Callable[[Callable[..., Any]], Primitive]:
    """Decorates the function that allocates a kernel's outputs. See `Primitive`."""
    return lambda allocate: Primitive(allocate, definition, adjoint)
