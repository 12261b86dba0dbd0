"""Walks a model, swaps what passes its probe, and undoes that."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from tsfast.host.private import tree_map_only
from tsfast.integrations.acceleration import algebra, capture, layers, published
from tsfast.integrations.acceleration.probing import copy_of, leaving_no_trace, objection
from tsfast.integrations.acceleration.report import OTHER_MASKS, Entry, Report
from tsfast.integrations.acceleration.swap import (
    CAPTURED,
    PROBED,
    Calls,
    Swap,
    describe,
    parameter_names,
    positional,
    swapped_class,
)
from tsfast.ops.core.stock import Drops, is_stock

Model = TypeVar("Model", bound=nn.Module)
SWAPS: tuple[type[Swap], ...] = (
    published.TimeEmbModel,
    published.TFDNetModel,
    published.TFDNetBlock,
    algebra.Inception,
    algebra.AutoCorrelation,
    algebra.FourierBlock,
    algebra.FourierBlockInPlace,
    algebra.FourierCross,
    algebra.FourierCrossComplex,
    algebra.FourierCrossSoftmax,
    algebra.LegendreStates,
    algebra.LowestModes,
    layers.Norm,
    layers.Decomposition,
    layers.MovingAverage,
    layers.TimeLastDecomposition,
    layers.TimeLastMovingAverage,
    layers.Cycle,
    layers.Patches,
    layers.Dropout,
)
_REPORT, _MOST_REPLAYED, _MOST_SAMPLES = "_tsfast_report", 4, 8


def _first_samples(x: Tensor) -> Tensor:
    """A few show the sizes and the values, and a probe of a whole batch could take minutes."""
    return (x[:_MOST_SAMPLES] if x.dim() else x).detach().clone()


def _record_calls(model: nn.Module, inputs: Any) -> dict[str, Calls]:
    """The first calls of each candidate, from one pass through a copy of the model."""
    twin, seen = copy_of(model).eval(), dict[str, Calls]()

    def record(name: str, layer: nn.Module, args: Any, kwargs: Any) -> None:
        ordered = positional(parameter_names(type(layer)), args, kwargs)
        if ordered is not None and len(seen[name]) < _MOST_REPLAYED:
            seen[name].append(tree_map_only(Tensor, _first_samples, ordered))

    for name, layer in twin.named_modules():
        if _candidates(layer):
            seen[name] = []
            layer.register_forward_pre_hook(functools.partial(record, name), with_kwargs=True)
    if seen:
        try:
            with torch.no_grad():
                _call(twin, inputs)
        except RuntimeError:  # it may hook or take gradients as it runs
            _call(twin, inputs)
    return seen


def as_arguments(model: nn.Module, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A dict holds keywords, or is the model's one argument, as in neuralforecast."""
    if isinstance(inputs, Mapping):
        names = list(inspect.signature(model.forward).parameters.values())
        if len(names) != 1 or names[0].name in inputs or names[0].kind is names[0].VAR_KEYWORD:
            return (), dict(inputs)
    return tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,), {}


def _call(model: nn.Module, inputs: Any) -> None:
    inputs = tree_map_only(
        Tensor, lambda x: x.detach().requires_grad_(x.requires_grad).clone(), inputs
    )  # no leaves, since the model may change them in place
    args, kwargs = as_arguments(model, inputs)
    model(*args, **kwargs)


def _capture(model: nn.Module, inputs: Any, report: Report) -> None:
    """Has the model capture its graphs. The first pass is a copy's, which shares them."""
    original: Any = type(model)
    if "tsfast_original" in vars(original) or original.__module__.startswith("tsfast."):
        return
    if "forward" in vars(model) or isinstance(model, torch.jit.ScriptModule):
        report.skipped.append(Entry("", "graph", "its forward is not its class's Python code"))
        return
    model.__class__ = capture.captured_class(original)
    for layer in model.modules():
        if PROBED in vars(layer):
            vars(layer)[CAPTURED] = True
    if (changed := capture.changed_part(model)) is not None:
        name = next(name for name, part in model.named_modules() if part is changed)
        why = "no graph is captured while this has hooks, another forward or a tensor subclass"
        report.skipped.append(Entry(name, "graph", why))
    elif inputs is not None:
        with capture.listening(model) as found:
            _call(copy_of(model), inputs)
        if not found.swapped and model.training:  # then the guards would be all that changed
            model.__class__ = original
        for name, _, note in report.swapped:  # where no rule knew its spelling, the swap stays
            matched = any(f"{entry.name}.".startswith(f"{name}.") for entry in found.swapped)
            if name and not matched and note != OTHER_MASKS:
                vars(model.get_submodule(name)).pop(CAPTURED, None)
        whole = tuple(f"{entry.name}." for entry in report.swapped)
        fresh = [
            entry
            for entry in found.swapped
            if entry.kind == "attention"
            or entry.note == "algebra"
            or not f"{entry.name}.".startswith(whole)
        ]
        report.extend(Report(fresh, found.skipped))


def _candidates(layer: nn.Module) -> list[type[Swap]]:
    if type(layer).__module__.startswith("tsfast.") or isinstance(layer, torch.jit.ScriptModule):
        return []
    return [swap for swap in SWAPS if swap.matches(layer)]


def _obstacle(layer: nn.Module, swap: type[Swap]) -> str | None:
    if "forward" in vars(layer):
        return "its forward was replaced on the instance"
    for name, part in list(layer.named_modules())[1:] if swap.replaces_children else ():
        if not is_stock(part, type(part)):
            return f"a fused kernel would pass over the hooks or other changes on its {name}"
        if isinstance(part, nn.Dropout) and type(part) is not nn.Dropout:
            return f"its {name} is not torch's own Dropout"
        if isinstance(getattr(part, "weight", None), Tensor) and part._modules:
            return f"its {name} is adapted or parametrized"
    return swap.obstacle(layer)


def accelerate(
    model: Model, example_inputs: Any = None, verbose: bool = False, graphs: bool | None = None
) -> Model:
    """Gives this instance of a model the kernels, and returns it.

    Whole layers are swapped after a probe of their outputs, gradients and state. With example
    inputs the model's graphs are captured too, and the motifs in them replaced. Parameters,
    checkpoint keys, class names, an existing optimizer and the random state all stay as they were.

    Args:
        example_inputs: a tensor, a tuple or a dict of keyword arguments for the model. The calls
            that they cause are then probed too, beside generated ones.
        verbose: prints `acceleration_report(model)`.
        graphs: whether to capture; by default, if there are example inputs. Without them the
            model's first call captures, and the report lists the swapped layers alone.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    undo_acceleration(model)
    report, chosen = Report(), list[Any]()
    # Our own layers fuse their dropouts themselves, while those stay stock.
    covered = {layer.drop for layer in model.modules() if isinstance(layer, Drops)}
    device = next((weight.device for weight in model.parameters()), torch.device("cpu"))
    with leaving_no_trace(model), torch.enable_grad(), torch.autocast(device.type, enabled=False):
        seen = {} if example_inputs is None else _record_calls(model, example_inputs)
        for name, layer in model.named_modules():
            failures = []
            for swap in [] if layer in covered else _candidates(layer):
                where = next((weight.device for weight in layer.parameters()), device)
                if reason := _obstacle(layer, swap) or objection(
                    layer, swap, seen.get(name, []), where
                ):
                    failures.append(Entry(name, swap.kind, reason))
                    continue
                parts = set(layer.modules()) if swap.replaces_children else {layer}
                drops = any(map(layers.Dropout.matches, parts))
                note = "; ".join(filter(None, (swap.note, OTHER_MASKS * drops)))
                report.swapped.append(Entry(name, swap.kind, note))
                chosen.append((layer, swap))
                covered |= parts
                break
            else:  # of several guesses, the one that at least returned the right form
                report.skipped.extend(sorted(failures, key=lambda entry: "form" in entry.note)[:1])
    for module, passed in chosen:
        vars(module)[PROBED] = describe(module, passed.replaces_children)[1:]
        module.__class__ = swapped_class(module.__class__, passed)
    if example_inputs is not None if graphs is None else graphs:
        gradients = torch.is_grad_enabled()
        with leaving_no_trace(model), torch.set_grad_enabled(gradients):
            _capture(model, example_inputs, report)
    vars(model)[_REPORT] = report
    if verbose:
        print(report)
    return model


def acceleration_report(model: nn.Module) -> Report:
    """What `accelerate` swapped in this model, and what it skipped and why."""
    if _REPORT not in vars(model):
        raise ValueError("this model has not been through tsfast.accelerate")
    return vars(model)[_REPORT]


def undo_acceleration(model: Model) -> Model:
    """Gives every swapped layer its own code back. Its weights stay as they are now."""
    for layer in model.modules():
        for name in (_REPORT, PROBED, CAPTURED):
            vars(layer).pop(name, None)
        if original := vars(type(layer)).get("tsfast_original"):
            layer.__class__ = original
    return model
