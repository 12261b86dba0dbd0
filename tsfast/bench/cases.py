"""What can be timed: one op on its samples, or one model on generated data of a given shape."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from tsfast.data.windows import Batch
from tsfast.models import build_model
from tsfast.ops import PatternExperts, TimeFrequencyEncoder
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, output_gradient
from tsfast.samples.declaration import tensors_in
from tsfast.training.recipes import recipe_for
from tsfast.training.trainer import training_loss


@dataclass
class Workload:
    """`forward()` reads `inputs`. Backward, if there are `leaves`, finds their gradients."""

    forward: Callable[[], Tensor]
    inputs: list[Tensor]
    leaves: list[Tensor]
    optimizer: torch.optim.Optimizer | None = None
    baseline: Callable[[], Tensor] | None = None  # where torch is faster than the reference
    _gradient: Tensor | None = None

    def step(self, forward: Callable[[], Tensor] | None = None) -> list[Tensor]:
        """The output and the gradients. `forward` may be a compiled form of `self.forward`."""
        with torch.set_grad_enabled(bool(self.leaves)):
            output = (forward or self.forward)()
        if not self.leaves:
            return [output]
        if self._gradient is None:
            self._gradient = output_gradient(output)
        grads = torch.autograd.grad(output, self.leaves, self._gradient, materialize_grads=True)
        if self.optimizer:
            for leaf, grad in zip(self.leaves, grads, strict=True):
                leaf.grad = grad.contiguous()
            self.optimizer.step()
            self.optimizer.zero_grad()
        return [output.detach(), *grads]


class Case(Protocol):
    def build(self, device: str) -> Workload: ...


@dataclass(frozen=True)
class OpCase:
    """Forward and backward of one op, with a gradient for every input."""

    op: str
    sizes: dict[str, Any]

    def build(self, device: str) -> Workload:
        samples = all_samples()[self.op]
        arguments = convert(samples.arguments(**self.sizes), lambda x: x.to(device))
        inputs = tensors_in(arguments)

        def forward(op: Callable[..., Any] = samples.op) -> Tensor:
            result = op(**arguments)
            return result[0] if isinstance(result, tuple) else result

        baseline = samples.baseline and functools.partial(forward, samples.baseline)
        return Workload(forward, inputs, [x for x in inputs if x.requires_grad], None, baseline)


@dataclass(frozen=True)
class ForwardCase:
    """The forward pass of another case, without gradients."""

    case: Case

    def build(self, device: str) -> Workload:
        return replace(self.case.build(device), leaves=[], optimizer=None)


def shaped(op: str, batch: int, length: int, channels: int) -> OpCase:
    """The op as a model would call it whose series are `[batch, length, channels]`."""
    samples = all_samples()[op]
    return OpCase(op, samples.paper[0] | samples.sweep(batch, length, channels))


@dataclass(frozen=True)
class ExpertsCase:
    """Forward and backward of `PatternExperts` in training: routing with its noise, and experts."""

    tokens: int
    width: int
    num_experts: int
    top_k: int

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        layer = PatternExperts(self.width, self.num_experts, self.top_k).to(device)
        x = torch.randn(self.tokens, self.width, device=device, requires_grad=True)
        leaves = [x, *layer.parameters()]
        return Workload(lambda: layer(x), leaves, leaves)


@dataclass(frozen=True)
class EncoderCase:
    """Forward and backward of one scale of `TimeFrequencyEncoder` in training."""

    kernel: str
    n_fft: int
    batch: int
    length: int
    channels: int

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        sizes = self.length, self.channels, self.n_fft
        layer = TimeFrequencyEncoder(*sizes, self.kernel, dropout=0.05).to(device)
        x = torch.randn(self.batch, self.channels, self.length, device=device).mT.requires_grad_()
        leaves = [x, *layer.parameters()]
        return Workload(lambda: layer(x), leaves, leaves)


@dataclass(frozen=True)
class ModelCase:
    """A training step (forward, the paper's loss, backward), or inference.

    With `optimizer` a step ends with Adam's, at a rate of zero so that all steps agree.
    """

    model: str
    batch: int
    channels: int
    seq_len: int
    pred_len: int
    options: dict[str, Any] = field(default_factory=dict)
    inference: bool = False
    optimizer: bool = False

    def network(self) -> torch.nn.Module:
        return build_model(self.model, self.seq_len, self.pred_len, self.channels, **self.options)

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        model = self.network().to(device).train(not self.inference)
        x = torch.randn(self.batch, self.seq_len, self.channels, device=device)
        time = torch.randint(500_000, (self.batch,), device=device)
        parameters: list[Tensor] = list(model.parameters())
        if self.inference:
            return Workload(lambda: model(x, time), [x, *parameters], [])
        target = torch.randn(self.batch, self.pred_len, self.channels, device=device)
        batch, recipe = Batch(x, time, target, None), recipe_for(self.model)
        inputs = [x, target, *parameters]
        adam = torch.optim.Adam(parameters, 0, fused=True) if self.optimizer else None
        for parameter in parameters if adam else ():  # its state is then there from the first step
            parameter.grad = torch.zeros_like(parameter)
        if adam:
            adam.step()
            adam.zero_grad()
        return Workload(lambda: training_loss(model, batch, recipe), inputs, parameters, adam)
