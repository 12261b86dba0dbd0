"""`freeze`, and the frozen model that stands in for the model."""

import functools
import inspect
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import cuda_graph as graphs
from tsfast.backends import native
from tsfast.host import system
from tsfast.host.private import tree_map_only
from tsfast.models import Composed
from tsfast.ops.core import checks
from tsfast.rewrite.acceleration import accelerate, undo_acceleration
from tsfast.rewrite.capture import structure
from tsfast.rewrite.examples import as_arguments, copied_arguments
from tsfast.rewrite.isolation import copy_of
from tsfast.serving.calibration import round_weights
from tsfast.serving.requests import Example
from tsfast.serving.server import Server, serving_modes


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
        server, graphed = Server(model), None
        if cuda_graph:
            graphs.check_device(structure.of_call(args, kwargs)[1][0].device)
            graphed = graphs.Graphed(lambda args, kwargs: model(*args, **kwargs))
        arguments = (*copied_arguments(args, kwargs), cuda_graph, remark)
        vars(self).update(_server=server, _graphed=graphed, _arguments=arguments, _remark=remark)
        vars(self).update(_example=Example(model, args, kwargs))
        if graphed:
            self(*args, **kwargs)
        else:
            server.prepare(args, kwargs)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self._graphed is None:
            return self._server.serve("", args, kwargs, self._own_code)
        with self._server.using_model(), serving_modes():
            return self._own_code(*args, **kwargs)

    forward = __call__

    def report(self, steps: bool = False) -> str:
        """For each shape that has recurred: what was folded, and what runs in C++ or in torch.

        Args:
            steps: also lists the rewritten graph and every step of each plan.
        """
        return "\n".join(filter(None, [self._remark, *self._server.report(steps)]))

    def _own_code(self, /, *args: Any, **kwargs: Any) -> Any:
        try:
            if self._graphed:
                return tree_map_only(Tensor, Tensor.clone, self._graphed(args, kwargs))
            return self._server.model(*args, **kwargs)
        except Exception as error:
            if explained := self._example.explained(error, args, kwargs):
                raise explained from error
            raise

    def _call_method(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        server = self._server
        result = server.serve(name, args, kwargs, getattr(server.model, name))
        server.exposure.is_unknown = True  # the result may be a part of the model
        return self if result is server.model else result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_server" not in vars(self):
            raise AttributeError(name)
        with self._server.using_model(may_change=False) as model:
            value = getattr(model, name)
        if inspect.ismethod(value) and value.__self__ is model:
            return functools.wraps(value)(functools.partial(self._call_method, name))
        self._server.exposure.add(value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        with self._server.using_model() as model:
            setattr(model, name, value)
        self._server.exposure.add(value)

    def __delattr__(self, name: str) -> None:
        with self._server.using_model() as model:
            delattr(model, name)

    def __dir__(self) -> Iterable[str]:
        return [*dir(self._server.model), "report"]

    def __repr__(self) -> str:
        return f"Frozen({self._server.model!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy makes its own plans."""
        with self._server.using_model(may_change=False) as model:
            return Frozen, (copy_of(model), *self._arguments)


def _rounded(model: nn.Module, example: Any, weights: str, activations: str | None) -> str:
    """Converts the model in place. Returns the line for the report."""
    checks.choice("weights", weights, ("float32", "bfloat16", "int8"))
    checks.choice("activations", activations, [*dict.fromkeys((None, "float32", weights))])
    if weights == "float32":
        return ""
    if not native.INSTRUCTION_SETS:
        raise ValueError(f'weights="{weights}" needs the C++ kernels, but {native.FAILURE}')
    if not all(x.is_cpu for x in model.parameters()):
        raise ValueError(f'weights="{weights}" needs a model on the CPU')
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

    The example's shapes get a plan at once, and other shapes when they recur. For a plan, the rules
    of `accelerate` are applied, constants are folded, weights are packed and buffers are placed.
    Requests then replay it in C++, without the GIL. Where there can be no plan, the snapshot's own
    code runs, and a warning says so once. `report()` has the details.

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
    with torch.inference_mode(False):
        snapshot = undo_acceleration(copy_of(model)).eval()
        args, kwargs = as_arguments(snapshot, example_inputs)
        remark = _rounded(snapshot, (args, kwargs), weights, activations)
        accelerate(snapshot)
    for module in snapshot.modules():
        if isinstance(module, Composed):
            module.always_folds = True
    return Frozen(snapshot, args, kwargs, cuda_graph, remark)
