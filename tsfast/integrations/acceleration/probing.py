"""Runs a module beside its replacement, on copies, and says how they differ."""

import contextlib
import copy
import random
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tsfast import ops
from tsfast.host.private import tree_flatten, tree_map_only
from tsfast.integrations.acceleration.swap import Calls, Swap
from tsfast.samples.comparison import output_gradient, relative_error

_TOLERANCE = 1e-4
_OWN_ATTRIBUTES = set(vars(nn.Module()))


class _Unserved(Exception):
    pass


class _SameMasks(TorchFunctionMode):
    """Gives torch's dropout our random bits, so that its rate and its place are compared too."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.dropout and not kwargs["inplace"]:
            return args[0] * ops.dropout(torch.ones_like(args[0]), kwargs["p"], kwargs["training"])
        return func(*args, **kwargs)


@contextlib.contextmanager
def leaving_no_trace(model: nn.Module) -> Iterator[None]:
    """Restores every generator that a forward pass might draw from."""
    numpy = sys.modules.get("numpy")
    states = random.getstate(), numpy and numpy.random.get_state()
    gpus = range(torch.cuda.device_count()) if any(p.is_cuda for p in model.parameters()) else []
    try:
        with torch.random.fork_rng(gpus), torch.inference_mode(False), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        random.setstate(states[0])
        if numpy:
            numpy.random.set_state(states[1])


def seed_probe(device: torch.device) -> None:
    torch.default_generator.manual_seed(0)
    if device.type == "cuda":
        torch.cuda.manual_seed_all(0)


def copy_of(module: nn.Module) -> nn.Module:
    """A deep copy, even where an attribute still holds a result with its graph."""
    kept = [x for part in module.modules() for x in vars(part).values() if isinstance(x, Tensor)]
    return copy.deepcopy(module, {id(x): x.detach().clone() for x in kept if not x.is_leaf})


def _stirred(module: nn.Module) -> nn.Module:
    """A float32 copy with no weight at a start value, since zeros and ones hide differences."""
    module = copy_of(module).float()
    with torch.no_grad():
        for weight in module.parameters():
            if weight.is_floating_point() or weight.is_complex():
                even = bool((weight == weight.flatten()[:1]).all())
                size = 0.2 if even else 0.1 * weight.abs().mean()
                weight.add_(size * torch.randn_like(weight).mul_(0.5)).requires_grad_()
    return module


def _outcome(
    layer: nn.Module, run: Callable[..., Any], calls: Calls, device: torch.device
) -> dict[str, Any]:
    """Every output, gradient and attribute, and the inputs afterwards."""

    def fresh(x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return x.to(device, copy=True)
        leaves.append(x.detach().to(device, torch.float32).requires_grad_())
        return leaves[-1].clone()

    leaves: list[Tensor] = []
    calls = tree_map_only(Tensor, fresh, calls)
    seed_probe(device)
    with _SameMasks():
        results = [run(layer, *arguments) for arguments in calls]
    if any(result is NotImplemented for result in results):
        raise _Unserved
    outputs, structure = tree_flatten(results)
    found: dict[str, Any] = {"result's form": structure}
    found |= {f"output {i}": y for i, y in enumerate(outputs)}
    found |= {f"input {i}, after the call,": x for i, x in enumerate(tree_flatten(calls)[0])}
    for path, part in layer.named_modules():
        kept = {k: v for k, v in vars(part).items() if k not in _OWN_ATTRIBUTES} | part._buffers
        for name, value in kept.items():
            if isinstance(value, Tensor | int | float):
                found[f"attribute {f'{path}.{name}'.lstrip('.')}"] = value
    wanted = {f"input {i}": x for i, x in enumerate(leaves)}
    wanted |= {name: weight for name, weight in layer.named_parameters() if weight.requires_grad}
    live = [y for y in outputs if isinstance(y, Tensor) and y.requires_grad]
    if live and not any(y.isnan().any() for y in live):
        incoming = [output_gradient(y, i) for i, y in enumerate(live)]
        grads = torch.autograd.grad(live, list(wanted.values()), incoming, allow_unused=True)
        found |= {f"gradient of {name}": grad for name, grad in zip(wanted, grads, strict=True)}
    return found


def _axis_order(x: Tensor) -> list[int]:
    return sorted((axis for axis in range(x.dim()) if x.shape[axis] > 1), key=x.stride)


def _difference(ours: dict[str, Any], theirs: dict[str, Any], swap: type[Swap]) -> str | None:
    for name in {**theirs, **ours}:
        a, b = ours.get(name), theirs.get(name)
        if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
            if type(a) is not type(b) or a != b:
                return f"its {name} differs"
            continue
        tolerance = swap.gradient_tolerance if name.startswith("gradient") else _TOLERANCE
        if a.dtype != b.dtype or not (error := relative_error(a, b)) <= tolerance:
            return f"its {name} differs" + (
                f" by {error:.1g}" if a.dtype == b.dtype else " in dtype"
            )
        # Later code may take a view that only the original's layout allows.
        if name.startswith("output") and _axis_order(a) != _axis_order(b):
            return f"its {name} is laid out differently"
    return None


def objection(layer: nn.Module, swap: type[Swap], seen: Calls, device: torch.device) -> str | None:
    """Why `swap` must not stand in for the layer, or None. `seen` holds real calls to replay."""
    try:
        seed_probe(device)
        original = _stirred(layer)
        replaced = copy_of(original)
        probes, seen = list(swap.probes(layer)), seen and swap.replayed(seen)
        for calls in [*probes, *([seen] if seen else [])]:
            # One probe for evaluation is enough to show a layer that ignores the mode.
            for training in (True, False) if calls is probes[0] or calls is seen else (True,):
                try:
                    ours = _outcome(replaced.train(training), swap.run, calls, device)
                except _Unserved:
                    if calls is seen:
                        continue
                    return "no kernel serves it with these options, or on this device"
                theirs = _outcome(original.train(training), type(layer).forward, calls, device)
                if reason := _difference(ours, theirs, swap):
                    return reason if training else f"{reason} in evaluation"
    except Exception as error:  # someone else's code, on inputs that it may not expect
        return f"the probe raised {type(error).__name__}: {' '.join(str(error).split())[:100]}"
    return None
