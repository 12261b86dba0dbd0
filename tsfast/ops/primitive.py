"""Registers a kernel with `torch.library`, from one function that allocates its outputs.

That function is the schema, the fake rule and the allocator at once, so a fake's strides cannot
differ from the kernel's. A primitive `f` in family `g` (the module's name) is served by

    f_forward(*inputs, *outputs)
    f_backward(*inputs, *saved_outputs, *output_gradients, *input_gradients)

in csrc/g.cpp and tsfast/backends/triton/g.py. A gradient that nobody needs arrives as None.
Primitives see float32 only, and trust their shapes: the public function checks and widens.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import launcher

_library = torch.library.Library("tsfast", "FRAGMENT")


def _register(name: str, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"tsfast::{name}", fake, lib=_library)
    return getattr(torch.ops.tsfast, name).default


class Primitive:
    """Call it as `primitive(backend, *inputs)`.

    Args:
        constants: tensor inputs that have no gradient, such as indices and seeds.
        same_layout: inputs whose gradient takes their strides; other gradients are contiguous.
        addend: an input that is only added to the first output. It is not saved, backward gets
            None for it, and its gradient is that output's.
        differentiable: how many of the leading outputs have a gradient.
        saved: the positions of the outputs that backward reads.
        adjoint: for a linear map of the first input, `adjoint(backend, *output_gradients,
            *other_inputs)` in place of a backward kernel. The first input is then not saved.
    """

    def __init__(
        self,
        allocate: Callable[..., Any],
        constants: Sequence[str] = ("seed",),
        same_layout: Sequence[str] = (),
        addend: str | None = None,
        differentiable: int = 1,
        saved: Sequence[int] = (),
        adjoint: Callable[..., Tensor] | None = None,
    ) -> None:
        self.allocate, self.adjoint = allocate, adjoint
        self.differentiable, self.saved = differentiable, saved
        self.family = allocate.__module__.rpartition(".")[2]
        self.name = allocate.__name__.lstrip("_")
        inputs, returns = torch.library.infer_schema(allocate, mutates_args=())[1:].split(") -> ")
        types, names = zip(*(item.split() for item in inputs.split(", ")), strict=True)
        tensors = [i for i, kind in enumerate(types) if kind.startswith("Tensor")]
        self.addend = names.index(addend) if addend else None
        self.variables = [i for i in tensors if names[i] not in (*constants, addend)]
        self.same_layout = {names.index(name) for name in same_layout}
        self.kept = [i for i in tensors if i != self.addend and not (adjoint and i == 0)]

        self.op = _register(
            self.name,
            f"(str backend, {inputs}) -> {returns}",
            self._forward,
            lambda backend, *args: allocate(*args),
        )
        torch.library.register_autograd(
            self.op, self._gradients, setup_context=self._save, lib=_library
        )
        if adjoint is None:
            extra = "".join(f", Tensor extra{i}" for i in range(len(saved) + differentiable))
            self.backward_op = _register(
                f"{self.name}_backward",
                f"(str backend, bool[] needed, {inputs}{extra}) -> Tensor[]",
                self._backward,
                lambda backend, needed, *args: self._allocate_gradients(needed, args)[1],
            )
            torch.library.register_autograd(self.backward_op, self._refuse, lib=_library)

    def __call__(self, backend: str, *inputs: Any) -> Any:
        return self.op(backend, *inputs)

    def _forward(self, backend: str, *inputs: Any) -> Any:
        result = self.allocate(*inputs)
        outputs = result if isinstance(result, tuple) else (result,)
        launcher(backend, self.family, f"{self.name}_forward")(*inputs, *outputs)
        return result

    def _allocate_gradients(
        self, needed: Sequence[bool], inputs: Sequence[Any]
    ) -> tuple[list[Any], list[Tensor]]:
        """The gradients as the kernel takes them, and the same as a flat list without the Nones."""
        flags, flat = iter(needed), []

        def gradient(value: Any, layout: torch.memory_format) -> Any:
            if isinstance(value, list):
                return [gradient(item, layout) for item in value]
            if not next(flags):
                return None
            flat.append(torch.empty_like(value, memory_format=layout))
            return flat[-1]

        layouts = {False: torch.contiguous_format, True: torch.preserve_format}
        return [gradient(inputs[i], layouts[i in self.same_layout]) for i in self.variables], flat

    def _backward(self, backend: str, needed: list[bool], *args: Any) -> list[Tensor]:
        gradients, flat = self._allocate_gradients(needed, args)
        launcher(backend, self.family, f"{self.name}_backward")(*args, *gradients)
        return flat

    def _save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        outputs = output if isinstance(output, tuple) else (output,)
        ctx.backend, *values = inputs
        tensors: list[Tensor | None] = []
        ctx.lengths = {i: len(values[i]) for i in self.kept if isinstance(values[i], list)}
        for i in self.kept:
            tensors += values[i] if i in ctx.lengths else [values[i]]
        ctx.values = [
            None if i in ctx.lengths or isinstance(value, Tensor) else value
            for i, value in enumerate(values)
        ]
        ctx.shapes = [item.shape for item in outputs[: self.differentiable]]
        ctx.save_for_backward(*tensors, *(outputs[i] for i in self.saved))
        ctx.mark_non_differentiable(*outputs[self.differentiable :])
        ctx.set_materialize_grads(False)

    def _gradients(self, ctx: Any, *grads: Tensor | None) -> tuple[Any, ...]:
        tensors, inputs = iter(ctx.saved_tensors), list(ctx.values)
        result: list[Any] = [None] * len(inputs)
        for i in self.kept:
            if i in ctx.lengths:
                inputs[i] = [next(tensors) for _ in range(ctx.lengths[i])]
                result[i] = [None] * ctx.lengths[i]
            else:
                inputs[i] = next(tensors)
        some = next((grad for grad in grads if grad is not None), None)
        if some is None:
            return None, *result
        incoming = [
            some.new_zeros(()).expand(shape) if grad is None else grad
            for grad, shape in zip(grads, ctx.shapes, strict=False)
        ]
        if self.adjoint:
            return None, self.adjoint(ctx.backend, *incoming, *inputs[1:]), *result[1:]

        needs = ctx.needs_input_grad[1:]
        if self.addend is not None and needs[self.addend]:
            result[self.addend] = incoming[0]
        needed = [f for i in self.variables for f in (needs[i] if i in ctx.lengths else [needs[i]])]
        if any(needed):
            flat = iter(self.backward_op(ctx.backend, needed, *inputs, *tensors, *incoming))
            for i in self.variables:
                if i in ctx.lengths:
                    result[i] = [next(flat) if flag else None for flag in needs[i]]
                elif needs[i]:
                    result[i] = next(flat)
        return None, *result

    def _refuse(self, ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(
            f"tsfast's {self.name} kernel has no second derivative; "
            'run the forward pass under tsfast.use_backend("reference")'
        )


def primitive(**options: Any) -> Callable[[Callable[..., Any]], Primitive]:
    """Decorates the function that allocates a kernel's outputs. See `Primitive`."""
    return lambda allocate: Primitive(allocate, **options)
