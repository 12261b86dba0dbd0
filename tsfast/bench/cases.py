"""What can be timed: an op on its samples, or a layer or a model on generated data."""

import abc
import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

import tsfast
from tsfast.backends.selection import call_on
from tsfast.data.windows import Batch
from tsfast.models import build_model
from tsfast.runtime.trees import leaves
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, output_gradient
from tsfast.training.recipes import recipe_for
from tsfast.training.trainer import training_loss

Built = tuple[nn.Module, Any]  # a module, and the arguments of a call
_DROPOUT_RATES = ("p", "dropout", "drop_prob", "dropout_rate")


@dataclass
class Workload:
    """A step to time: `forward()`, which reads `inputs`, then the gradients of any `leaves`."""

    forward: Callable[[], Tensor]
    inputs: list[Tensor]
    leaves: list[Tensor]
    autocast: bool = False
    module: nn.Module = field(default_factory=nn.Module)
    reference: Callable[[], Tensor] | None = None  # if not `forward` on the reference back end
    baseline: Callable[[], Tensor] | None = None  # where torch has a faster call than the reference
    loss: Callable[[Tensor], Tensor] | None = None  # of the output; else its gradient is random
    optimizer: torch.optim.Optimizer | None = None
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
        if self._gradient is None and not self.loss:
            self._gradient = output_gradient(output)
        root = self.loss(output) if self.loss else output
        grads = torch.autograd.grad(root, self.leaves, self._gradient, materialize_grads=True)
        if self.optimizer:
            for leaf, grad in zip(self.leaves, grads, strict=True):
                leaf.grad = grad.contiguous()
            self.optimizer.step()
            self.optimizer.zero_grad()
        return [output.detach(), *grads]

    def reference_step(self) -> list[Tensor]:
        return call_on("reference", self.step, self.reference)


@dataclass(frozen=True, kw_only=True)
class Case(abc.ABC):
    """Forward and backward, or with `inference` forward alone.

    The precision "bfloat16" is autocast, and for "tf32" the caller sets torch's switches. Without
    `dropout` a module's rates are zero, for a check where the two sides cannot draw equal masks.
    """

    inference: bool = False
    precision: str = "float32"
    dropout: bool = True

    @abc.abstractmethod
    def build(self, device: str) -> Workload: ...

    @abc.abstractmethod
    def tiny(self) -> "Case":
        """The same calls, on so little data that only the host's time is left."""

    @property
    def autocast(self) -> bool:
        return self.precision == "bfloat16"

    def _prepared(self, module: nn.Module, device: str) -> nn.Module:
        for part in () if self.dropout else module.modules():
            rates = [name for name in _DROPOUT_RATES if isinstance(vars(part).get(name), float)]
            vars(part).update(dict.fromkeys(rates, 0.0))
        return module.to(device).train(not self.inference)


@dataclass(frozen=True)
class OpCase(Case):
    """One op on its samples. Under autocast its first input is bfloat16, as inside a model."""

    op: str
    sizes: dict[str, Any]

    def build(self, device: str) -> Workload:
        samples = all_samples()[self.op]
        arguments = convert(samples.arguments(**self.sizes), lambda x: x.to(device))
        inputs = leaves(arguments)
        if self.autocast and inputs[0].is_floating_point():
            inputs[0].data = inputs[0].data.bfloat16()

        def forward(op: Callable[..., Any] = samples.op) -> Tensor:
            result = op(**arguments)
            return result[0] if isinstance(result, tuple) else result

        baseline = samples.baseline and functools.partial(forward, samples.baseline)
        wanted = [x for x in inputs if x.requires_grad and not self.inference]
        return Workload(forward, inputs, wanted, self.autocast, baseline=baseline)

    def tiny(self) -> "OpCase":
        options = {k: x for k, x in self.sizes.items() if isinstance(x, bool | float | str)}
        return replace(self, sizes=options)


@dataclass(frozen=True)
class ModuleCase(Case):
    """The call of a module that `make(*sizes)` gives. The first size is the batch.

    With `accelerated` the module is plain PyTorch, and `accelerate` makes the tsfast side.
    """

    make: Callable[..., Built]
    sizes: tuple[int, ...] = ()
    accelerated: bool = False
    loss: Callable[[Tensor], Tensor] | None = None

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        module, arguments = self.make(*self.sizes)
        module = plain = self._prepared(module, device)
        arguments = convert(arguments, lambda x: x.to(device))
        if self.accelerated:
            same_weights = {id(weight): weight for weight in plain.parameters()}
            with torch.autocast(torch.device(device).type, torch.bfloat16, self.autocast, False):
                module = tsfast.accelerate(copy.deepcopy(plain, same_weights), arguments)

        def forward(called: nn.Module = module) -> Tensor:
            result = called(*arguments)
            return result if isinstance(result, Tensor) else leaves(result)[0]

        inputs = [*leaves(arguments), *plain.parameters()]
        wanted = [x for x in inputs if x.requires_grad and not self.inference]
        reference = functools.partial(forward, plain)
        return Workload(forward, inputs, wanted, self.autocast, module, reference, loss=self.loss)

    def tiny(self) -> "ModuleCase":
        return replace(self, sizes=(2, *(min(size, 32) for size in self.sizes[1:])))


@dataclass(frozen=True)
class ModelCase(Case):
    """A named model, in training with its paper's loss.

    With `optimizer` a step ends with Adam's, at a rate of zero so that all steps agree.
    """

    model: str
    batch: int
    channels: int
    seq_len: int
    pred_len: int
    options: dict[str, Any] = field(default_factory=dict)
    optimizer: bool = False

    def network(self) -> nn.Module:
        return build_model(self.model, self.seq_len, self.pred_len, self.channels, **self.options)

    def build(self, device: str) -> Workload:
        torch.manual_seed(0)
        model = self._prepared(self.network(), device)
        x = torch.randn(self.batch, self.seq_len, self.channels, device=device)
        time = torch.randint(500_000, (self.batch,), device=device)
        parameters: list[Tensor] = list(model.parameters())
        if self.inference:
            return Workload(lambda: model(x, time), [x, *parameters], [], self.autocast)
        target = torch.randn(self.batch, self.pred_len, self.channels, device=device)
        batch, recipe = Batch(x, time, target, None), recipe_for(self.model)
        loss = functools.partial(training_loss, model, batch, recipe)
        workload = Workload(loss, [x, target, *parameters], parameters, self.autocast)
        if self.optimizer:
            workload.optimizer = adam = torch.optim.Adam(parameters, 0, fused=True)
            for parameter in parameters:  # so that its state is there from the first step
                parameter.grad = torch.zeros_like(parameter)
            adam.step()
            adam.zero_grad()
        return workload

    def tiny(self) -> "ModelCase":
        return replace(self, batch=2, channels=2, seq_len=32, pred_len=min(self.pred_len, 64))
