"""Runs a module beside its replacement, on copies, and says how they differ."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsfast.host.private import tree_flatten, tree_map_only
from tsfast.rewrite.blocks.swap import Calls, Swap, Unfit, restore_class
from tsfast.rewrite.isolation import apart_from_the_program, copy_of, keeping_randomness
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves as leaves_of
from tsfast.samples.comparison import output_gradient

_TOLERANCE = 1e-4
_FORM = "result's form"
_OWN_ATTRIBUTES = set(vars(nn.Module()))


class Objection(NamedTuple):
    reason: str
    is_close: bool = False  # whether the replacement at least returned results of the same form


class _Unserved(Exception):
    pass


def _seed(device: torch.device) -> None:
    torch.default_generator.manual_seed(0)
    if device.type == "cuda":
        torch.cuda.manual_seed_all(0)


def _unswapped(module: nn.Module) -> nn.Module:
    restore_class(twin := copy_of(module))
    return twin


def _stirred(module: nn.Module) -> nn.Module:
    """A float32 copy with no weight at a start value, since zeros and ones hide differences."""
    module = _unswapped(module).float()
    with torch.no_grad():
        for weight in module.parameters():
            if weight.is_floating_point() or weight.is_complex():
                even = bool((weight == weight.flatten()[:1]).all())
                size = 0.2 if even else 0.1 * weight.abs().mean()
                weight.add_(size * torch.randn_like(weight).mul_(0.5)).requires_grad_()
    return module


def _outcome(
    layer: nn.Module, run: Callable[..., Any], calls: Calls, device: torch.device, mode: Any
) -> dict[str, Any]:
    """Every output, gradient and attribute, and the inputs afterwards."""

    def fresh(x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return x.to(device, copy=True)
        leaves.append(x.detach().to(device, torch.float32).requires_grad_())
        return leaves[-1].clone()

    leaves: list[Tensor] = []
    calls = tree_map_only(Tensor, fresh, calls)
    _seed(device)
    with mode():
        results = [run(layer, *arguments) for arguments in calls]
    if any(result is NotImplemented for result in results):
        raise _Unserved
    outputs, structure = tree_flatten(results)
    found: dict[str, Any] = {_FORM: structure}
    found |= {f"output {i}": y for i, y in enumerate(outputs)}
    found |= {f"input {i}, after the call,": x for i, x in enumerate(tree_flatten(calls)[0])}
    for path, part in layer.named_modules():
        kept = {k: v for k, v in vars(part).items() if k not in _OWN_ATTRIBUTES} | part._buffers
        for name, value in kept.items():
            for i, item in enumerate(leaves_of(value, Tensor | int | float)):
                found[f"attribute {f'{path}.{name}'.lstrip('.')}" + f"[{i}]" * bool(i)] = item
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


def objection(
    layer: nn.Module, swap: type[Swap], device: torch.device, real: tuple[Any, ...] | None = None
) -> Objection | None:
    """Why `swap` must not stand in for the layer: on the arguments `real`, or on generated ones."""
    with apart_from_the_program(), keeping_randomness(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _seed(device)
        try:
            probes = [*swap.probes(layer)] if real is None else swap.replayed(real)
            return _first_difference(_stirred(layer), swap, probes, device)
        except _Unserved:
            reason = "no kernel supports it with these options, or on this device"
            return Objection(reason) if real is None else None
        except Unfit as unfit:
            return Objection(str(unfit))
        except Exception:  # someone else's code, on inputs that it may not expect
            return Objection("it does not take the arguments that such a block usually takes")


def _first_difference(
    original: nn.Module, swap: type[Swap], probes: list[Calls], device: torch.device
) -> Objection | None:
    replaced = _unswapped(original)
    for number, (calls, mode) in enumerate(itertools.product(probes, swap.modes(original))):
        # One probe for evaluation is enough to show a layer that ignores the mode.
        for training in (True,) if number else (True, False):
            ours = _outcome(replaced.train(training), swap.run, calls, device, mode)
            theirs = _outcome(original.train(training), type(original).forward, calls, device, mode)
            if reason := _difference(ours, theirs, swap):
                where = "" if training else " in evaluation"
                return Objection(reason + where, ours[_FORM] == theirs[_FORM])
    return None
