"""What can be timed: an op on its samples, or a layer or a model on generated data."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

import tsfast
from tsfast.data.windows import Batch
from tsfast.models import build_model
from tsfast.runtime.trees import leaves
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, output_gradient
from tsfast.training.recipes import recipe_for
from tsfast.training.trainer import training_loss


@dataclass
class Workload:
    """`forward()` reads `inputs`. Backward, if there are `leaves`, finds their gradients."""

    forward: Callable[[], Tensor]
    inputs: list[Tensor]
    leaves: list[Tensor]
    module: nn.Module = field(default_factory=nn.Module)
    baseline: Callable[[], Tensor] | None = None  # where that is not the reference back end
    optimizer: torch.optim.Optimizer | None = None
    autocast: bool = False
    _gradient: Tensor | None = None

    def step(self, forward: Callable[[], Tensor] | None = None) -> list[Tensor]:
        """The output and the gradients. `forward` may be a compiled form of `self.forward`."""
        forward = forward or self.forward
        if self.autocast:
            kind = self.inputs[0].device.type
            forward = torch.autocast(kind, torch.bfloat16, cache_enabled=False)(forward)
        with torch.set_grad_enabled(bool(self.leaves)):
            output = forward()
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

    def tiny(self) -> "Case":
        """The same calls, on so little data that only the host's time is left."""


@dataclass(frozen=True)
class InBFloat16:
    """A case under autocast. An op's first input is bfloat16, as it is inside such a model."""

    case: Case

    def build(self, device: str) -> Workload:
        workload = replace(self.case.build(device), autocast=True)
        if isinstance(self.case, OpCase) and (x := workload.inputs[0]).is_floating_point():
            x.data = x.data.bfloat16()
        return workload

    def tiny(self) -> "InBFloat16":
        return InBFloat16(self.case.tiny())


@dataclass(frozen=True)
class OpCase:
    """Forward and backward of one op, with a gradient for every input; or forward alone."""

    op: str
    sizes: dict[str, Any]
    inference: bool = False

    def build(self, device: str) -> Workload:
        samples = all_samples()[self.op]
        arguments = convert(samples.arguments(**self.sizes), lambda x: x.to(device))
        inputs = leaves(arguments)

        def forward(op: Callable[..., Any] = samples.op) -> Tensor:
            result = op(**arguments)
            return result[0] if isinstance(result, tuple) else result

        baseline = samples.baseline and functools.partial(forward, samples.baseline)
        wanted = [x for x in inputs if x.requires_grad and not self.inference]
        return Workload(forward, inputs, wanted, baseline=baseline)

    def tiny(self) -> "OpCase":
        options = {k: x for k, x in self.sizes.items() if isinstance(x, bool | float | str)}
        return replace(self, sizes=options)


@dataclass(frozen=True)
class LayerCase:
    """Forward and backward of `layer(*sizes)` in training, on an input `[batch, *sizes]`.

    With `accelerated` the layer is plain PyTorch, and `accelerate` makes the tsfast side.
    """

    layer: Callable[..., nn.Module]
    batch: int
    sizes: tuple[int, ...]
    accelerated: bool = False
    time_last: bool = False

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        layer = plain = self.layer(*self.sizes).to(device)
        x = torch.randn(self.batch, *self.sizes, device=device)
        x = (x.mT.contiguous().mT if self.time_last else x).requires_grad_()
        if self.accelerated:
            same_weights = {id(weight): weight for weight in plain.parameters()}
            layer = tsfast.accelerate(copy.deepcopy(plain, same_weights))
        inputs, both = [x, *plain.parameters()], nn.ModuleList([layer, plain])
        return Workload(lambda: layer(x), inputs, inputs, both, lambda: plain(x))

    def tiny(self) -> "LayerCase":
        return replace(self, batch=2, sizes=tuple(min(size, 32) for size in self.sizes))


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

    def network(self) -> nn.Module:
        return build_model(self.model, self.seq_len, self.pred_len, self.channels, **self.options)

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        model = self.network().to(device).train(not self.inference)
        x = torch.randn(self.batch, self.seq_len, self.channels, device=device)
        time = torch.randint(500_000, (self.batch,), device=device)
        parameters: list[Tensor] = list(model.parameters())
        if self.inference:
            return Workload(lambda: model(x, time), [x, *parameters], [], model)
        target = torch.randn(self.batch, self.pred_len, self.channels, device=device)
        batch, recipe = Batch(x, time, target, None), recipe_for(self.model)
        inputs = [x, target, *parameters]
        workload = Workload(lambda: training_loss(model, batch, recipe), inputs, parameters, model)
        if self.optimizer:
            workload.optimizer = adam = torch.optim.Adam(parameters, 0, fused=True)
            for parameter in parameters:  # so that its state is there from the first step
                parameter.grad = torch.zeros_like(parameter)
            adam.step()
            adam.zero_grad()
        return workload

    def tiny(self) -> "ModelCase":
        return replace(self, batch=2, channels=2, seq_len=32, pred_len=min(self.pred_len, 64))
