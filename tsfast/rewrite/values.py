"""What a graph knows of a node: its value without the data, and its effects."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.host.private import any_autocast, storage_key, version_of

new_memory = itertools.count().__next__
ANY_ARGUMENT = -1  # the memory of arguments and attributes, which may be views of each other
_RANDOM = re.compile(
    "(rand.*|(log_|trunc_)?normal|bernoulli|multinomial|poisson|binomial|uniform|exponential"
    "|geometric|cauchy|gumbel_softmax|rrelu|kaiming_.*|_standard_gamma|_sample_dirichlet)_?"
)


def is_random(name: str) -> bool:
    """Whether the call of this name draws random numbers, other than for a dropout."""
    return bool(_RANDOM.fullmatch(name))


def hint(size: Any) -> Any:
    """The present value of a size, which under `torch.compile` may be symbolic."""
    symbolic = isinstance(size, torch.SymInt | torch.SymFloat | torch.SymBool)
    return size.node.hint if symbolic else size


@dataclass(frozen=True, slots=True)
class Value:
    """A tensor without its data. Tensors that share memory have the same number in `memory`."""

    shape: tuple[Any, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    requires_grad: bool
    memory: int
    is_weight: bool = False

    @classmethod
    def of(cls, x: Tensor, memory: int | None = None) -> "Value":
        strides, number = tuple(map(hint, x.stride())), new_memory() if memory is None else memory
        weight = isinstance(x, torch.nn.Parameter)
        return cls(tuple(x.shape), strides, x.dtype, x.device, x.requires_grad, number, weight)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(hint, self.shape))

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    @property
    def is_cpu(self) -> bool:
        return self.device.type == "cpu"

    @property
    def order(self) -> tuple[int, ...]:
        """The axes from the outermost in memory to the innermost."""
        return tuple(sorted(range(len(self.shape)), key=lambda axis: -self.strides[axis]))

    def empty(self, symbolic: bool = False) -> Tensor:
        """A tensor of this kind, with its axes in the same order in memory."""
        shape = self.shape if symbolic else self.sizes
        return torch.empty_permuted(shape, self.order, dtype=self.dtype, device=self.device)

    def __str__(self) -> str:
        return f"{str(self.dtype).removeprefix('torch.')}{list(self.shape)}"


class Modes(NamedTuple):
    """The gradient mode, and autocast's dtype for each device on which it is on."""

    grad: bool
    autocast: tuple[tuple[str, torch.dtype], ...]

    @classmethod
    def now(cls) -> "Modes":
        if not any_autocast():
            return cls(torch.is_grad_enabled(), ())
        kinds = [kind for kind in ("cpu", "cuda") if torch.is_autocast_enabled(kind)]
        return cls(torch.is_grad_enabled(), tuple((k, torch.get_autocast_dtype(k)) for k in kinds))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Sets these modes for a block. Gradients may be switched off, but never on."""
        with ExitStack() as stack:
            if not self.grad:
                stack.enter_context(torch.no_grad())
            wanted, present = dict(self.autocast), dict(Modes.now().autocast)
            for kind in {*wanted, *present}:
                if wanted.get(kind) != present.get(kind):
                    stack.enter_context(torch.autocast(kind, wanted.get(kind), kind in wanted))
            yield


def meta_for(value: Any, modes: Modes) -> dict[str, Any]:
    """For a node that has no effect, such as an input. See `observe`."""
    return {"value": value, "writes": [], "modes": modes, "path": ""}


def observe(name: str, call: partial[Any], operands: dict[Node, Tensor]) -> tuple[Any, Any]:
    """Runs a call. Returns its result, and for its node's `meta`:

    - "value": a `Value` for each tensor in the result,
    - "writes": the operands that it changed in place,
    - "modes": the `Modes`.
    """
    versions, modes = {node: version_of(x) for node, x in operands.items()}, Modes.now()
    result = call()
    writes = [node for node, x in operands.items() if version_of(x) != versions[node]]
    # torch's norms update their running statistics without counting that as a write.
    flags = [x for x in (*call.args, *call.keywords.values()) if type(x) is bool]
    if re.search("(batch|instance)_norm", name) and flags[:1] != [False]:
        writes += [node for node, x in operands.items() if x.dim() == 1 and not x.requires_grad]
    memories = {storage_key(x): node.meta["value"].memory for node, x in operands.items()}

    def described(y: Any) -> Any:
        if isinstance(y, Tensor):
            if y.layout is not torch.strided or y.is_nested:
                raise NotImplementedError("a sparse or nested tensor")
            return Value.of(y, memories.setdefault(storage_key(y), new_memory()))
        has_items = isinstance(y, tuple | list) and type(y) is not torch.Size
        return tuple(map(described, y)) if has_items else y

    return result, {"value": described(result), "writes": writes, "modes": modes}
