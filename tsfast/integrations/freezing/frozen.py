"""The frozen model: it checks a request, and serves it by the plan for its shapes."""

import collections
import copy
import inspect
import threading
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import cuda_graph as graphs
from tsfast.backends import native
from tsfast.host.private import tree_flatten, tree_map_only, tree_unflatten
from tsfast.integrations.acceleration import accelerate, undo_acceleration
from tsfast.integrations.acceleration.swapping import as_arguments
from tsfast.integrations.freezing.folding import Packer
from tsfast.integrations.freezing.plan import Plan
from tsfast.integrations.freezing.recording import Unplannable, tensors_in
from tsfast.models import Composed

_MOST_SHAPES = 256
_MOST_BUFFER_BYTES = 128 << 20  # of all the plans, for each thread
_TOLERANCE = 1e-4
_SIMPLE = (type(None), bool, int, float, str)


class Frozen:
    """What `freeze` returns. It takes the model's own arguments."""

    def __init__(
        self,
        model: nn.Module,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        cuda_graph: bool = False,
    ) -> None:
        self._model, self._signature = model, inspect.signature(model.forward)
        self._example = {
            name: (x.shape, x.dtype, x.device) for name, x in self._named(args, kwargs)
        }
        if not self._example:
            raise ValueError("example_inputs must hold at least one tensor")
        self._plans: dict[Any, Plan | str] = {}  # or why there is none
        self._lock = threading.Lock()
        self._packer = Packer() if native.INSTRUCTION_SETS else None
        self._graphed = None
        if cuda_graph:
            graphs.check_device(next(iter(self._example.values()))[2])
            self._graphed = graphs.Graphed(lambda args, kwargs: model(*args, **kwargs))
        self(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._graphed:
            self._check(args, kwargs)
            with self._lock, torch.no_grad():
                return tree_map_only(Tensor, Tensor.clone, self._graphed(args, kwargs))
        leaves: Any = (*args, *kwargs.values()) if kwargs else args
        key: Any
        try:  # tensors alone are the usual case, where each microsecond counts
            key = ((*kwargs,), *[(x.shape, x.dtype, x.is_cpu, type(x)) for x in leaves])
        except AttributeError:
            leaves, structure = tree_flatten((args, kwargs))
            key = (repr(structure), *map(_described, leaves))
            leaves = tensors_in(leaves)
        plan = self._plans.get(key) or self._plan(key, args, kwargs)
        if not isinstance(plan, str):
            return plan.serve([x.contiguous() for x in leaves])
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return self._model(*args, **kwargs)

    def report(self) -> str:
        """For each shape served so far: what was folded, and what runs in C++ or in torch."""
        lines = []
        for (_, *leaves), plan in list(self._plans.items()):
            shapes = ", ".join(str(list(x[0])) for x in leaves if isinstance(x[0], torch.Size))
            if isinstance(plan, str):
                lines.append(f"{shapes}: the snapshot runs as it is, because {plan}")
                continue
            left = collections.Counter(plan.left_to_torch)
            rest = ", ".join(f"{count} × {name}" for name, count in left.most_common())
            lines.append(
                f"{shapes}: {plan.folded} operators folded, {plan.kernels} kernels in C++"
                + (f"; torch runs {rest}" if rest else ", in one call")
            )
        return "\n".join(lines)

    def _named(self, args: Any, kwargs: Any) -> list[tuple[str, Tensor]]:
        named = []
        for name, value in self._signature.bind(*args, **kwargs).arguments.items():
            found = tensors_in(value)
            named += [(name if x is value else f"{name}[{i}]", x) for i, x in enumerate(found)]
        return named

    def _check(self, args: Any, kwargs: Any) -> None:
        batch = next(iter(self._example.values()))[0][:1]
        for name, x in self._named(args, kwargs):
            shape, dtype, device = self._example.get(name, (x.shape, x.dtype, x.device))
            if (x.dtype, x.device) != (dtype, device):
                raise TypeError(
                    f"{name} is {x.dtype} on {x.device}, but the model was frozen for "
                    f"{dtype} on {device}"
                )
            free = int(bool(shape) and shape[:1] == batch)
            if x.dim() != len(shape) or x.shape[free:] != shape[free:]:
                wanted = ", ".join(["batch"] * free + [*map(str, shape[free:])])
                raise ValueError(
                    f"{name} has the shape {list(x.shape)}, but the model was frozen for [{wanted}]"
                )

    def _plan(self, key: Any, args: Any, kwargs: Any) -> Plan | str:
        self._check(args, kwargs)
        with self._lock, torch.inference_mode(False), torch.no_grad():
            if key in self._plans or len(self._plans) >= _MOST_SHAPES:
                return self._plans.get(key, "it has met too many shapes")
            try:
                with torch.autocast("cpu", enabled=False):
                    self._plans[key] = self._proven_plan(*tree_flatten((args, kwargs)))
            except Unplannable as why:
                self._plans[key] = str(why)
            return self._plans[key]

    def _proven_plan(self, leaves: list[Any], structure: Any) -> Plan:
        given = tensors_in(leaves)
        if self._packer is None:
            raise Unplannable(native.FAILURE)
        if not all(x.is_cpu and x.dtype != torch.float64 and x.numel() for x in given):
            raise Unplannable("a plan needs tensors on the CPU, neither empty nor float64")
        if not all(type(x) in (Tensor, nn.Parameter, *_SIMPLE) for x in leaves):
            raise Unplannable("an argument is neither a plain tensor nor a simple value")
        if sum(p.nbytes for p in self._plans.values() if isinstance(p, Plan)) > _MOST_BUFFER_BYTES:
            raise Unplannable("the plans for other shapes have taken all their memory")

        def forward(tensors: list[Tensor]) -> Any:
            rest = iter(tensors)
            chosen = [next(rest) if isinstance(x, Tensor) else x for x in leaves]
            args, kwargs = tree_unflatten(chosen, structure)
            return self._model(*args, **kwargs)

        own = _copies(given)
        plan = Plan(lambda: forward(own), own, self._packer)
        # On other values than those recorded, which shows whatever escaped the recording.
        other = [x.flip(-1) / 2 if x.is_floating_point() and x.dim() else x for x in given]
        found, wanted = plan.serve(_copies(other)), forward(_copies(other))
        for y, z in zip(tensors_in(found), tensors_in(wanted), strict=True):
            slack = (
                _TOLERANCE * float(z.nan_to_num(0, 0, 0).abs().max())
                if z.is_floating_point() and z.numel()
                else 0
            )
            if y.shape != z.shape or not torch.allclose(y, z, 0, slack, equal_nan=True):
                raise Unplannable("two runs of it differ: it is random, or keeps some state")
        return plan


def _described(x: Any) -> tuple[Any, ...]:
    if isinstance(x, Tensor):
        return x.shape, x.dtype, x.is_cpu, type(x)
    return type(x), x if isinstance(x, _SIMPLE) else None


def _copies(tensors: list[Tensor]) -> list[Tensor]:
    return [x.detach().clone(memory_format=torch.contiguous_format) for x in tensors]


def freeze(model: nn.Module, example_inputs: Any, cuda_graph: bool = False) -> Frozen:
    """A snapshot of the model in evaluation mode, for inference with the least latency.

    The first request of each batch size records a plan: constants are folded, weights packed and
    buffers placed, and later requests replay it in C++, without the GIL. Where the model reads
    values in Python, and for large requests, the snapshot itself runs. `report()` says which.

    Args:
        example_inputs: a tensor, a tuple of the positional arguments or a dict of keyword ones.
            Requests must have their dtypes and, but for the first axis, their shapes.
        cuda_graph: on a GPU, replay requests as CUDA graphs. This has never run on a device.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    with torch.inference_mode(False):
        snapshot = copy.deepcopy(model).eval()
        undo_acceleration(snapshot)
        if not type(snapshot).__module__.startswith("tsfast."):
            accelerate(snapshot, example_inputs, graphs=False)
    for module in snapshot.modules():
        if isinstance(module, Composed):
            module.always_folds = True
    return Frozen(snapshot, *as_arguments(snapshot, example_inputs), cuda_graph)
