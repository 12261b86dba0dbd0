"""Runs an op forward and backward, and measures it against the float64 reference."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from tsfast import ops, use_backend
from tsfast.samples.declaration import Arguments, OpSamples, tensors_in


def convert(arguments: Arguments, change: Callable[[Tensor], Tensor]) -> Arguments:
    """The arguments with each tensor changed, as new leaves."""

    def one(value: Any) -> Any:
        if isinstance(value, list):
            return [one(item) for item in value]
        if isinstance(value, Tensor):
            return change(value.detach()).requires_grad_(value.requires_grad)
        return value

    return {name: one(value) for name, value in arguments.items()}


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
    outputs = tensors_in(op(**arguments))
    results = {f"output {i}": output.detach() for i, output in enumerate(outputs)}
    leaves = {
        f"gradient of {name}[{i}]": tensor
        for name, value in arguments.items()
        for i, tensor in enumerate(tensors_in(value))
        if tensor.requires_grad
    }
    outputs = [output for output in outputs if output.requires_grad]
    if outputs:
        incoming = [gradient_of(output, i) for i, output in enumerate(outputs)]
        found = torch.autograd.grad(outputs, [*leaves.values()], incoming, materialize_grads=True)
        results.update(zip(leaves, found, strict=True))
    return results


@contextlib.contextmanager
def kernel_masks(backend: str) -> Iterator[None]:
    """Gives the reference the dropout masks that `backend` draws from the same random state."""

    draw = torch.nn.functional.dropout if backend == "reference" else ops.dropout

    def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
        with use_backend(backend):
            return x * draw(torch.ones(x.shape, device=x.device), p, training).to(x.dtype)

    with mock.patch("torch.nn.functional.dropout", dropout):
        yield


def relative_error(actual: Tensor, expected: Tensor, floor: float = 0.0) -> float:
    """The relative L2 error; infinite if the shapes differ or NaN stands in only one."""
    if actual.shape != expected.shape or not torch.equal(actual.isnan(), expected.isnan()):
        return math.inf
    known = ~expected.isnan()
    wide = torch.complex128 if expected.is_complex() else torch.float64
    actual, expected = actual.detach().to(wide)[known], expected.detach().to(wide)[known]
    difference = float((actual - expected).norm())
    return difference / max(float(expected.norm()), floor, 1e-300)


def errors(
    samples: OpSamples,
    arguments: Arguments,
    backend: str,
    gradient_of: Callable[[Tensor, int], Tensor] = output_gradient,
    op: Callable[..., Any] | None = None,
) -> dict[str, float]:
    """The relative error of each result of the op, or of `op` standing in for it."""
    torch.manual_seed(0)
    masks = kernel_masks(backend) if backend == "reference" else contextlib.nullcontext()
    with use_backend(backend), masks:
        actual = evaluate(op or samples.op, arguments, gradient_of)
    torch.manual_seed(0)
    with kernel_masks("triton" if backend == "cuda" else backend):
        expected = evaluate(samples.reference, convert(arguments, to_double), gradient_of)
    # A result that cancels to nearly nothing is judged against inputs of order one.
    return {
        name: relative_error(actual[name], value, floor=0.1) for name, value in expected.items()
    }
