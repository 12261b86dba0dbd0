"""Gives a model's modules their dispatchers and block swaps, and takes them away again."""

import contextlib
import warnings
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar

from torch import nn

from tsfast.host.private import CALL_SLOT
from tsfast.migrations.pickles import OLD_REPORT
from tsfast.rewrite.blocks import swap_blocks
from tsfast.rewrite.blocks.swap import restore_class
from tsfast.rewrite.blocks.swapped import Swapped
from tsfast.rewrite.dispatch import Dispatcher, children_of, install
from tsfast.rewrite.examples import as_arguments
from tsfast.rewrite.isolation import apart_from_the_program, keeping_randomness
from tsfast.rewrite.options import Options
from tsfast.rewrite.report import Report
from tsfast.rewrite.shared import Shared

Model = TypeVar("Model", bound=nn.Module)


class AccelerationState:
    """All that `accelerate` adds to one model. A copy of the model captures its own graphs."""

    def __init__(self, model: nn.Module, options: Options) -> None:
        self.model, self.shared = weakref.ref(model), Shared(options)
        self.swaps: list[tuple[nn.Module, Swapped]] = []
        install(model, "", self.shared)
        self.root = vars(model).get(CALL_SLOT)

    def swap_blocks(self) -> None:
        with keeping_randomness(), apart_from_the_program():
            self.swaps = swap_blocks(self.model(), self.shared.report)

    def __reduce__(self) -> tuple[Any, ...]:
        model, report = self.model(), self.shared.report
        state = {
            "children": children_of(model),  # the model itself gets them only after this object
            "swaps": self.swaps,
            "report": Report(report.swapped, report.skipped),
            "inherited": {*self.shared.inherited, *report.graphs},
        }
        return AccelerationState, (model, self.shared.options), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.shared.report, self.shared.inherited = state["report"], state["inherited"]
        self.swaps = state["swaps"]
        for layer, swapped in self.swaps:
            swapped.install(layer, self.shared.report)
        for name, child in state["children"].items() if self.root else ():
            install(child, name, self.shared)


def accelerate(
    model: Model,
    example_inputs: Any = None,
    verbose: bool = False,
    graphs: bool | None = None,
    exclude: Iterable[str] = (),
) -> Model:
    """Switches this model instance to the fused kernels, in place, and returns it.

    Once the shapes of a call have recurred, the model's code is captured as a graph, and rules
    replace the patterns in it. Code that cannot be captured runs as it did, and its submodules are
    captured in its place. Parameters, checkpoint keys, an existing optimizer and the random state
    all stay as they were.

    Args:
        example_inputs: a tensor, a tuple or a dict of keyword arguments for the model. Calls with
            their shapes are captured now, so that the first of them is fast and the report is full.
        verbose: prints `acceleration_report(model)`.
        graphs: True captures at the first call, and applies every valid rule whatever the sizes.
            False captures nothing, and only swaps the blocks that it knows.
        exclude: modules that stay exactly as they are, with all that they hold. A name is a
            module's path, the end of its path, or its class, as in `["head", "DropPath"]`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, got {type(model).__name__}. For a forecaster that "
            "builds its module in fit(), use `with tsfast.accelerating():`"
        )
    if hasattr(model, "fit") and next(model.parameters(), None) is None:
        warnings.warn(
            f"this {type(model).__name__} has no weights yet, so there is nothing to accelerate: "
            "call its fit() inside `with tsfast.accelerating():`",
            stacklevel=2,
        )
    options = Options.of(graphs, exclude)
    found = [options.naming(path, part) for path, part in model.named_modules()]
    for name in set(options.exclude).difference(*found):
        raise ValueError(f"exclude names {name!r}, but no module has that path or class")
    undo_acceleration(model)
    acceleration = vars(model)[Shared.ATTRIBUTE] = AccelerationState(model, options)
    with contextlib.ExitStack() as on_error:
        on_error.callback(undo_acceleration, model)
        acceleration.swap_blocks()
        if example_inputs is not None and isinstance(acceleration.root, Dispatcher):
            acceleration.root.prepare(model, *as_arguments(model, example_inputs))
        on_error.pop_all()
    if verbose:
        print(acceleration.shared.report)
    return model


def acceleration_report(model: nn.Module) -> Report:
    """Reports what runs on tsfast's kernels, what does not, and why. It updates with each call."""
    if acceleration := vars(model).get(Shared.ATTRIBUTE):
        return acceleration.shared.report
    if isinstance(dispatcher := vars(model).get(CALL_SLOT), Dispatcher):
        return dispatcher.shared.report
    if OLD_REPORT in vars(model):
        return vars(model)[OLD_REPORT]
    raise ValueError("this model has not been through tsfast.accelerate")


def undo_acceleration(model: Model) -> Model:
    """Restores every module's original code. The weights keep their current values."""
    for layer in model.modules():
        for name in (Shared.ATTRIBUTE, OLD_REPORT):
            vars(layer).pop(name, None)
        if isinstance(vars(layer).get(CALL_SLOT), Dispatcher | None):
            vars(layer).pop(CALL_SLOT, None)
        restore_class(layer)
    return model
