"""`freeze`, and the frozen model that stands in for the model."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import cuda_graph as graphs
from tsfast.backends import native
from tsfast.host import system
from tsfast.host.private import tree_map_only
from tsfast.models import Composed
from tsfast.ops.core import checks
from tsfast.rewrite.acceleration import accelerate, as_arguments, undo_acceleration
from tsfast.rewrite.capture.trace import trace_example
from tsfast.runtime.trees import leaves
from tsfast.serving.calibration import round_weights
from tsfast.serving.requests import Request
from tsfast.serving.server import Server, serving_modes
from tsfast.serving.snapshot import Snapshot, copy_of


class Frozen(nn.Module):
    """What `freeze` returns. It takes the model's own arguments, from any number of threads.

    Attributes and methods that it does not have itself are those of its snapshot of the model. A
    method that takes tensors gets plans too.
    """

    def __init__(
        self,
        model: nn.Module,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        cuda_graph: bool = False,
        remark: str = "",
    ) -> None:
        # `nn.Module.__init__` is left out, so that a module's state is the snapshot's as well.
        example, graphed = Request(args, kwargs), None
        if not example.named(model):
            raise ValueError("example_inputs must hold at least one tensor")
        first = example.tensors[0]
        if cuda_graph:
            graphs.check_device(first.device)
            graphed = graphs.Graphed(lambda args, kwargs: model(*args, **kwargs))
        has_plans = bool(first.is_cpu and native.INSTRUCTION_SETS)
        with torch.inference_mode(False), torch.no_grad():
            snapshot = Snapshot(undo_acceleration(model) if has_plans else accelerate(model))
            server = Server(snapshot, model, "")
            vars(self).update(_snapshot=snapshot, _server=server, _methods={})
            vars(self).update(_example=example.copied(), _graphed=graphed, _remark=remark)
            if graphed:
                self(*args, **kwargs)
            else:
                server.prepare(example)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            if self._graphed is None:
                return self._server.serve(args, kwargs)
            with self._snapshot, serving_modes():
                return tree_map_only(Tensor, Tensor.clone, self._graphed(args, kwargs))
        except Exception as error:
            self._name_the_argument(error, Request(args, kwargs))
            raise

    forward = __call__

    def _name_the_argument(self, error: Exception, request: Request) -> None:
        """Raises a clearer error if a dtype, or a size beyond the batch, is not the example's."""
        try:
            given, example = (x.named(self._snapshot.model) for x in (request, self._example))
        except TypeError:  # Python's own message names the argument
            return
        for name, x in given.items():
            like, refused = example.get(name, x), f"The model refused it: {error}"
            if (x.dtype, x.device) != (like.dtype, like.device):
                found, wanted = (f"{y.dtype} on {y.device}" for y in (x, like))
                message = f"{name} is {found}, and the example was {wanted}. {refused}"
                raise TypeError(message) from error
            if x.dim() != like.dim() or x.shape[1:] != like.shape[1:]:
                wanted = ", ".join(["batch", *map(str, like.shape[1:])] if like.dim() else [])
                message = f"{name} has the shape {[*x.shape]}, and the example had [{wanted}]"
                raise ValueError(f"{message}. {refused}") from error

    def report(self, steps: bool = False) -> str:
        """For each plan: the shapes that it takes, and what runs in C++ or in torch.

        Args:
            steps: also lists each plan's graph and steps, and why it takes no other sizes.
        """
        lines = [self._remark]
        for server in (self._server, *self._methods.values()):
            lines += server.refusals.values()
            for plan in server.plans:
                executable = plan.executable
                lines.append(f"{server.name} {executable.title()}: {executable.summary()}".strip())
                if steps and not executable.is_general:
                    lines += [*plan.premises.limits, plan.premises.graph.source]
                lines += [f"{executable}\n"] if steps else []
        return "\n".join(filter(None, lines))

    def _call_method(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        snapshot = self._snapshot
        if name not in self._methods:
            self._methods[name] = Server(snapshot, _Method(snapshot.model, name), name)
        result = self._methods[name].serve(args, kwargs)
        if result is snapshot.model and not leaves((args, kwargs), Callable):
            return self
        snapshot.is_handed_out = True  # the method may have passed on any part of the model
        return self if result is snapshot.model else result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_snapshot" not in vars(self):
            raise AttributeError(name)
        snapshot = self._snapshot
        with snapshot.lock:
            value = getattr(snapshot.model, name)
        if inspect.ismethod(value) and value.__self__ is snapshot.model:
            return functools.wraps(value)(functools.partial(self._call_method, name))
        snapshot.hand_out(value)
        return value

    def __getitem__(self, key: Any) -> Any:
        model: Any = self._snapshot.model
        self._snapshot.hand_out(part := model[key])
        return part

    def __setattr__(self, name: str, value: Any) -> None:
        with self._snapshot as snapshot:
            setattr(snapshot.model, name, value)
            snapshot.hand_out(value)

    def __delattr__(self, name: str) -> None:
        with self._snapshot as snapshot:
            delattr(snapshot.model, name)

    def __dir__(self) -> Iterable[str]:
        return [*dir(self._snapshot.model), "report"]

    def __repr__(self) -> str:
        return f"Frozen({self._snapshot.model!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy makes its own plans."""
        with self._snapshot.lock:
            model = undo_acceleration(copy_of(self._snapshot.model))
        return Frozen, (model, *self._example, self._graphed is not None, self._remark)


class _Method(nn.Module):
    """Makes a method of the model a module, which can be captured."""

    def __init__(self, model: nn.Module, name: str) -> None:
        super().__init__()
        self.model, self.name = model, name

    def forward(self, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.model, self.name)(*args, **kwargs)


def _rounded(model: nn.Module, example: Request, weights: str, activations: str | None) -> str:
    """Converts the model in place. Returns the line for the report."""
    checks.choice("weights", weights, ("float32", "bfloat16", "int8"))
    checks.choice("activations", activations, [*dict.fromkeys((None, "float32", weights))])
    if weights == "float32":
        return ""
    if not native.INSTRUCTION_SETS:
        raise ValueError(f'weights="{weights}" needs the C++ kernels, but {native.FAILURE}')
    if not all(x.is_cpu for x in model.parameters()):
        raise ValueError(f'weights="{weights}" needs a model on the CPU')
    probe = trace_example(model, example.args, example.kwargs, is_frozen=True)
    if not probe.is_complete:  # measuring the error would repeat that effect
        remark = (
            f"The weights stay as they are: the example cannot be run, as {probe.refusal}. If only "
            "the model's first call does that, call it once before freezing it."
        )
        warnings.warn(remark, stacklevel=3)
        return remark
    del probe
    remark = round_weights(model, example, weights, (activations or "bfloat16") == weights)
    system.release_memory()
    return remark


def freeze(
    model: nn.Module,
    example_inputs: Any,
    cuda_graph: bool = False,
    weights: str = "float32",
    activations: str | None = None,
) -> Frozen:
    """Takes a snapshot of the model in evaluation mode, for inference with low latency.

    The example gets a plan at once, and so do other batch sizes and lengths where the code allows.
    Other shapes get one when they recur. For a plan, the rules of `accelerate` are applied,
    constants are folded, weights are packed and buffers are placed. Requests then replay it in C++,
    without the GIL. Where there can be no plan, the snapshot's own code runs, and a warning says so
    once. `report()` has the details.

    Args:
        example_inputs: a tensor, a tuple of the positional arguments or a dict of keyword ones.
        cuda_graph: on a GPU, replay requests as CUDA graphs. This has never run on a device.
        weights: "bfloat16" or "int8" stores the weights of large `nn.Linear` layers so. A layer
            that this would harm keeps more bits, as judged on the example, which should therefore
            be real data. `report()` gives the example's error.
        activations: the type to which those layers round their inputs: "float32", or that of the
            weights. The default is "bfloat16" for bfloat16 weights, and otherwise "float32".
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if isinstance(model, Frozen):
        model = model.__reduce__()[1][0]
    with torch.inference_mode(False), serving_modes():
        snapshot = undo_acceleration(copy_of(model)).eval()
        example = Request(*as_arguments(snapshot, example_inputs))
        remark = _rounded(snapshot, example, weights, activations)
    for module in snapshot.modules():
        if isinstance(module, Composed):
            module.always_folds = True
    return Frozen(snapshot, *example, cuda_graph, remark)
