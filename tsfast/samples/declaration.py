"""How an op declares its samples."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast import ops, reference
from tsfast.backends import select
from tsfast.runtime.trees import leaves

Arguments = dict[str, Any]
Sizes = dict[str, Any]


@dataclass(frozen=True)
class OpSamples:
    """The inputs of `tsfast.ops.<name>`.

    Attributes:
        build: makes float32 keyword arguments from sizes. Its defaults are small, and one of them
            is `batch`, the length of the first axis of the first argument and of the first result.
        awkward: sizes and options that take other paths: primes, ones, the edges of vectors.
        paper: the sizes at which a paper uses the op.
        constants: floating-point arguments that have no gradient.
        checks_indices: whether it reads index values on the host, which it does for CPU tensors.
        has_triton_kernel: False for an op that is torch's own on a GPU.
        baseline: what a benchmark times beside the op, where torch has a faster call than the
            reference.
    """

    name: str
    build: Callable[..., Arguments]
    awkward: Sequence[Sizes]
    paper: Sequence[Sizes]
    constants: Sequence[str] = ()
    checks_indices: bool = False
    has_cuda_kernel: bool = False
    tolerance: float = 1e-5
    has_triton_kernel: bool = True
    baseline: Callable[..., Any] | None = None

    @property
    def op(self) -> Callable[..., Any]:
        return getattr(ops, self.name)

    @property
    def reference(self) -> Callable[..., Any]:
        return getattr(reference, self.name)

    def backend_for(self, x: Tensor) -> str:
        backend = str(select(x, self.has_cuda_kernel))
        return backend if self.has_triton_kernel or backend == "cpu" else "reference"

    def arguments(self, seed: int = 0, **sizes: Any) -> Arguments:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            arguments = self.build(**sizes)
        for name, value in arguments.items():
            for tensor in leaves(value):
                inexact = tensor.is_floating_point() or tensor.is_complex()
                tensor.requires_grad_(inexact and name not in self.constants)
        return arguments


DECLARED: dict[str, OpSamples] = {}


def samples(**fields: Any) -> Callable[[Callable[..., Arguments]], Callable[..., Arguments]]:
    """Declares a builder, which is named after its op.

    A keyword that the builder does not take, such as `p=0.0` or `bias=None`, goes to the op.
    """

    def declare(build: Callable[..., Arguments]) -> Callable[..., Arguments]:
        taken = inspect.getfullargspec(build)

        def with_options(**sizes: Any) -> Arguments:
            options = {x: sizes.pop(x) for x in list(sizes) if not (taken.varkw or x in taken.args)}
            return build(**sizes) | options

        DECLARED[build.__name__] = OpSamples(build.__name__, with_options, **fields)
        return with_options

    return declare


def complex_normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64)


NO_AFFINE: Sizes = {"weight": None, "bias": None}
SERIES_SIZES: list[Sizes] = [
    {"batch": 1, "length": 2, "channels": 1},
    {"batch": 2, "length": 37, "channels": 17},
    {"batch": 5, "length": 15, "channels": 7},
    {"batch": 1, "length": 66, "channels": 33},
    {"batch": 17, "length": 16, "channels": 1},
    {"batch": 2, "length": 7, "channels": 53},
]
