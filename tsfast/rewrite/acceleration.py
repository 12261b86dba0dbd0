"""Gives a model's modules their dispatchers and block swaps, and takes them away again."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import nn

from tsfast.host.private import CALL_SLOT, backward_pass_number, has_hooks
from tsfast.migrations.pickles import OLD_REPORT
from tsfast.rewrite.blocks import hooked_parts, swap_blocks
from tsfast.rewrite.blocks.swap import restore_class
from tsfast.rewrite.blocks.swapped import Swapped
from tsfast.rewrite.dispatch import Dispatcher
from tsfast.rewrite.examples import as_arguments, capture_example
from tsfast.rewrite.isolation import is_strict, isolated, keeping_randomness
from tsfast.rewrite.report import Entry, Report

Model = TypeVar("Model", bound=nn.Module)


def _home(module: nn.Module) -> str:
    return type(module).__module__.partition(".")[0]


def _dispatched(module: nn.Module, path: str, is_ours: bool) -> Iterator[tuple[str, nn.Module]]:
    """The modules that get a dispatcher. tsfast's own layers fuse their parts themselves."""
    is_compiled = not isinstance(vars(module).get(CALL_SLOT), Dispatcher | None)
    if (
        is_compiled
        or isinstance(module, torch.jit.ScriptModule)
        or "_orig_mod" in _children(module)
    ):
        return
    is_ours = _home(module) == "tsfast" or (is_ours and _home(module) == "torch")
    if not is_ours:
        yield path, module
    for name, child in _children(module).items():
        yield from _dispatched(child, f"{path}.{name}".lstrip("."), is_ours)


def _children(module: nn.Module) -> dict[str, nn.Module]:
    """Also of a module that is still being unpickled."""
    return {name: x for name, x in vars(module).get("_modules", {}).items() if x is not None}


class AccelerationState:
    """All that `accelerate` adds to one model. A copy of the model captures its own graphs.

    Args:
        captures: False for block swaps alone.
        any_size: captures at the first call, and applies rules whether or not they pay.
    """

    ATTRIBUTE = "_tsfast_acceleration"

    def __init__(self, model: nn.Module, captures: bool = True, any_size: bool = False) -> None:
        self.model, self.captures, self.any_size = model, captures, any_size
        self.report, self.lock = Report(), threading.RLock()
        self.inherited: set[str] = set()  # the graphs of the model that this one was copied from
        self.swaps: list[tuple[nn.Module, Swapped]] = []
        self.hooked: list[nn.Module] = []  # the blocks are tried again once these have no hooks
        self._refused_blocks: list[Entry] = []
        self.passing_refusals: list[tuple[nn.Module, Entry]] = []  # such as a lazy layer's
        self.expects_fit = False  # then the first training step is captured without waiting
        self.on_call: Callable[[], None] | None = None  # as any of its modules is called
        self.install_within(model, "")
        self.root = vars(model).get(CALL_SLOT)

    def swap_blocks(self) -> None:
        self.hooked, earlier = hooked_parts(self.model), len(self.report.skipped)
        with keeping_randomness(), isolated():
            self.swaps = swap_blocks(self.model, self.report)
        self._refused_blocks = self.report.skipped[earlier:]

    def retry_blocks(self) -> None:
        """A FLOP counter or a model summary has hooks on every module, for one call only."""
        with self.lock:
            if not self.hooked or any(map(has_hooks, self.hooked)) or backward_pass_number() >= 0:
                return
            for layer, _ in self.swaps:
                restore_class(layer)
            for entry in [*self._refused_blocks, *(swapped.entry for _, swapped in self.swaps)]:
                self.report.withdraw(entry)
            self.swaps = []
            try:
                self.swap_blocks()
            except Exception:  # the user's call must go on, with the model's own code
                if is_strict():
                    raise

    def install_within(self, module: nn.Module, path: str) -> None:
        for name, part in _dispatched(module, path, False) if self.captures else ():
            present = vars(part).get(CALL_SLOT)
            if present is None or present.module is not part:
                vars(part)[CALL_SLOT] = Dispatcher(part, name, self)

    def withdraw_refusals(self, captured: nn.Module) -> None:
        inside = set(captured.modules()) if self.passing_refusals else ()
        for refusal in [x for x in self.passing_refusals if x[0] in inside]:
            self.passing_refusals.remove(refusal)
            self.report.withdraw(refusal[1])

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            "children": _children(self.model),  # the model itself gets them only after this object
            "swaps": self.swaps,
            "report": Report(self.report.swapped, self.report.skipped),
            "inherited": {*self.inherited, *self.report.graphs},
        }
        return AccelerationState, (self.model, self.captures, self.any_size), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.swaps, self.report, self.inherited = (
            state["swaps"],
            state["report"],
            state["inherited"],
        )
        for layer, swapped in self.swaps:
            swapped.install(layer, self.report)
        for name, child in state["children"].items() if self.root else ():
            self.install_within(child, name)


def accelerate(
    model: Model, example_inputs: Any = None, verbose: bool = False, graphs: bool | None = None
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
    undo_acceleration(model)
    acceleration = AccelerationState(model, graphs is not False, bool(graphs))
    vars(model)[AccelerationState.ATTRIBUTE] = acceleration
    with keeping_randomness(), contextlib.ExitStack() as on_error:
        on_error.callback(undo_acceleration, model)
        acceleration.swap_blocks()
        if example_inputs is not None and acceleration.captures:
            capture_example(model, *as_arguments(model, example_inputs))
        on_error.pop_all()
    if verbose:
        print(acceleration.report)
    return model


def acceleration_report(model: nn.Module) -> Report:
    """Reports what runs on tsfast's kernels, what does not, and why. It updates with each call."""
    if acceleration := vars(model).get(AccelerationState.ATTRIBUTE):
        return acceleration.report
    if isinstance(dispatcher := vars(model).get(CALL_SLOT), Dispatcher):
        return dispatcher.acceleration.report
    if OLD_REPORT in vars(model):
        return vars(model)[OLD_REPORT]
    raise ValueError("this model has not been through tsfast.accelerate")


def undo_acceleration(model: Model) -> Model:
    """Restores every module's original code. The weights keep their current values."""
    for layer in model.modules():
        for name in (AccelerationState.ATTRIBUTE, OLD_REPORT):
            vars(layer).pop(name, None)
        if isinstance(vars(layer).get(CALL_SLOT), Dispatcher | None):
            vars(layer).pop(CALL_SLOT, None)
        restore_class(layer)
    return model
