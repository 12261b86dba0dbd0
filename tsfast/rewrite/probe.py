"""Runs nodes beside a replacement for them, on random inputs and with equal seeds.

Values are compared in float32, also for a model in half precision, whose rounding would hide a
small difference between two functions.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate

from tsfast.host import private
from tsfast.ops.dropout import private_seeds
from tsfast.reference.precision import HALVES
from tsfast.rewrite import nodes
from tsfast.rewrite.masks import shared_masks
from tsfast.runtime.compare import Tolerance, compare

_PERIOD = 65_521  # a prime, so that no two rows are equal
_LARGEST_INDEX = 2**30  # so that no modulus can hide


class Probe:
    """`probe[node]` is the node's value, which is made up unless the node has been run.

    Args:
        of_model: for some nodes, the model's tensor. It is used with some noise.
        scale: of the other random tensors.
        learns: whether gradients are on.
    """

    def __init__(
        self, of_model: Mapping[Node, Any], scale: float = 1, learns: bool = False
    ) -> None:
        self.values: dict[Node, Any] = {}
        self.generator = torch.Generator().manual_seed(0)
        self._of_model, self._scale, self._learns = of_model, scale, learns

    def __getitem__(self, node: Any) -> Any:
        if not isinstance(node, Node):
            return torch.float32 if type(node) is torch.dtype and node in HALVES else node
        if node not in self.values:
            self.values[node] = (self._made_up if nodes.is_tensor(node) else nodes.zeros_for)(node)
        return self.values[node]

    def _noise(self, like: Tensor) -> Tensor:
        """Standard normal. Large tensors repeat it, as drawing is slower than most kernels."""
        count, dtype = like.numel(), like.dtype if like.is_complex() else torch.float32
        drawn = torch.empty(min(count, _PERIOD), dtype=dtype, device="cpu")
        repeated = drawn.normal_(generator=self.generator).repeat(count // _PERIOD + 1)
        return repeated[:count].view(like.shape).to(like.device)

    def _made_up(self, node: Node) -> Tensor:
        like, given = nodes.value(node), self._of_model.get(node)
        x = like.empty().to(self[like.dtype])
        noise = self._noise(x)
        if not (x.is_floating_point() or x.is_complex()):
            drawn = noise > 0 if x.dtype is torch.bool else noise * _LARGEST_INDEX / 4
            return x.copy_(drawn) if given is None else given
        if given is not None:  # a start value of zero or one would hide a difference
            x.copy_(given.detach())
            is_even = bool((x == x.flatten()[0]).all())
            x.add_(noise * (0.1 if is_even else x.abs().mean() * (0.1 if like.is_weight else 1e-4)))
        elif x.dim() < 2:  # it may be a variance
            x.copy_(noise.abs() / 2 + 0.5)
        elif like.is_weight:  # it keeps the scale of what it multiplies
            x.copy_(noise / math.prod(x.shape[1:]) ** 0.5)
        else:
            x.copy_(self._scale * (noise + 0.5))
        return x.requires_grad_(self._learns and like.requires_grad)

    def call(self, function: Callable[..., Any], args: Any, **kwargs: Any) -> Any:
        def own(node: Any) -> Any:  # a batch norm moves its statistics
            x = self[node]
            return x.clone() if isinstance(x, Tensor) and x.dim() == 1 else x

        with private_seeds(), torch.set_grad_enabled(self._learns):
            return function(*map_aggregate(args, own), **map_aggregate(kwargs, own))

    def run(self, steps: Iterable[Node]) -> None:
        with private_seeds(), shared_masks(any_size=True), torch.set_grad_enabled(self._learns):
            for node in steps:
                args, kwargs = map_aggregate((node.args, node.kwargs), self.__getitem__)
                self.values[node] = nodes.called(node, *args, **kwargs)

    def difference(
        self, ours: list[Tensor], theirs: list[Tensor], tolerances: tuple[Tolerance, Tolerance]
    ) -> str | None:
        """Between the results of `call` and of `run`. The second tolerance is for gradients."""
        if compare(ours, theirs, tolerances[0]):
            return "its output differs from the kernel's"
        is_same = [x.requires_grad for x in ours] == [x.requires_grad for x in theirs]
        if is_same and not any(y.detach().sum().isnan() for y in theirs):
            is_same = not compare(self._gradients(ours), self._gradients(theirs), tolerances[1])
        return None if is_same else "its gradients differ from the kernel's"

    def _gradients(self, outputs: list[Tensor]) -> list[Tensor]:
        inputs = [x for x in self.values.values() if isinstance(x, Tensor) and x.is_leaf]
        inputs, live = ([x for x in xs if x.requires_grad] for xs in (inputs, outputs))
        self.generator.manual_seed(1)
        incoming = [self._noise(y).to(y.dtype) + 0.5 for y in live]
        found = private.gradients(live, inputs, incoming, retain_graph=True) if live else []
        return [x * 0 if g is None else g for x, g in zip(inputs, found, strict=False)]
