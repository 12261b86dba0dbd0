"""Runs an op forward and backward, and measures it against the float64 reference."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from tsfast import ops, use_backend
from tsfast.reference import attention
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.samples.declaration import Arguments, OpSamples


def convert(arguments: Arguments, change: Callable[[Tensor], Tensor]) -> Arguments:
    """The arguments with each tensor changed, as new leaves."""
    return map_leaves(
        arguments, Tensor, lambda x: change(x.detach()).requires_grad_(x.requires_grad)
    )


def to_double(x: Tensor) -> Tensor:
    if x.is_complex():
        return x.to(torch.complex128)
    return x.double() if x.is_floating_point() else x


def output_gradient(output: Tensor, position: int = 0) -> Tensor:
    """Seeded values that every dtype holds exactly."""
    generator = torch.Generator().manual_seed(1000 + position)
    shape = (*output.shape, 2) if output.is_complex() else output.shape
    values = torch.randn(shape, generator=generator).bfloat16().float()
    return (torch.view_as_complex(values) if output.is_complex() else values).to(output)


def evaluate(
    op: Callable[..., Any],
    arguments: Arguments,
    gradient_of: Callable[[Tensor, int], Tensor] = output_gradient,
) -> dict[str, Tensor]:
    """Every output and every gradient, by name."""
    outputs = leaves(op(**arguments))
    results = {f"output {i}": output.detach() for i, output in enumerate(outputs)}
    inputs = {
        f"gradient of {name}[{i}]": tensor
        for name, value in arguments.items()
        for i, tensor in enumerate(leaves(value))
        if tensor.requires_grad
    }
    outputs = [output for output in outputs if output.requires_grad]
    if outputs:
        incoming = [gradient_of(output, i) for i, output in enumerate(outputs)]
        found = torch.autograd.grad(outputs, [*inputs.values()], incoming, materialize_grads=True)
        results.update(zip(inputs, found, strict=True))
    return results


@contextlib.contextmanager
def kernel_masks(backend: str) -> Iterator[None]:
    """Gives the reference the dropout masks that `backend` draws from the same random state."""
    draw = torch.nn.functional.dropout if backend == "reference" else ops.dropout

    def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
        with use_backend(backend):
            return x * draw(torch.ones(x.shape, device=x.device), p, training).to(x.dtype)

    with (
        mock.patch("torch.nn.functional.dropout", dropout),
        mock.patch("torch.native_dropout", lambda *args: (dropout(*args), None)),
    ):
        yield


def errors(
    samples: OpSamples,
    arguments: Arguments,
    backend: str,
    gradient_of: Callable[[Tensor, int], Tensor] = output_gradient,
    op: Callable[..., Any] | None = None,
) -> dict[str, float]:
    """The relative error of each result of the op, or of `op` standing in for it."""
    torch.manual_seed(0)
    with use_backend(backend), contextlib.ExitStack() as stack:
        stack.enter_context(torch.backends.cudnn.flags(enabled=True, allow_tf32=False))
        if backend == "reference":  # fused attention would draw a mask that cannot be repeated
            stack.enter_context(kernel_masks(backend))
            stack.enter_context(mock.patch.object(attention, "has_fused_kernel", lambda *_: False))
        actual = evaluate(op or samples.op, arguments, gradient_of)
    torch.manual_seed(0)
    with kernel_masks("triton" if backend == "cuda" else backend):
        expected = evaluate(samples.reference, convert(arguments, to_double), gradient_of)
    # A result that cancels to nearly nothing is judged against inputs of order one.
    return {
        name: relative_error(actual[name], value, floor=0.1) for name, value in expected.items()
    }
