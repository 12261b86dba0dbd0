"""Gives a model's modules their dispatchers, and takes them away again."""

import contextlib
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from torch import nn

from tsfast.host.private import CALL_SLOT
from tsfast.migrations.pickles import OLD_REPORT
from tsfast.rewrite.blocks import is_block, swaps_for
from tsfast.rewrite.capture.trace import trace_example
from tsfast.rewrite.dispatch import ACCELERATION, Dispatcher, children_of, install
from tsfast.rewrite.graph_cache import Shared
from tsfast.rewrite.invocation import describe
from tsfast.rewrite.masks import shared_masks
from tsfast.rewrite.options import Options
from tsfast.rewrite.report import Report

Model = TypeVar("Model", bound=nn.Module)


class AccelerationState:
    """All that `accelerate` adds to one model. A copy of the model captures its own graphs."""

    def __init__(self, model: nn.Module, options: Options, has_small_masks: bool) -> None:
        self.model: Callable[[], Any] = weakref.ref(model)
        self.shared = Shared(options, has_small_masks)
        install(model, "", self.shared)
        self.root = vars(model).get(CALL_SLOT)

    @classmethod
    def of(cls, model: nn.Module, options: Options) -> "AccelerationState":
        """A block's kernel draws our mask even for a small dropout, so then Python must as well."""
        draws = any(swap.draws for part in model.modules() for swap in swaps_for(part))
        return cls(model, options, draws)

    def __reduce__(self) -> tuple[Any, ...]:
        model, shared = self.model(), self.shared
        if model is None:  # only a shallow copy of it is left
            return type(None), ()
        # The copy of the model gets its attributes only after this object.
        state = children_of(model), is_block(model)
        return AccelerationState, (model, shared.options, shared.has_small_masks), state

    def __setstate__(self, state: tuple[dict[str, nn.Module], bool]) -> None:
        children, is_block = state
        if is_block and (model := self.model()) is not None:
            self.root = vars(model)[CALL_SLOT] = Dispatcher(model, "", self.shared, is_block=True)
        for name, child in children.items():
            install(child, name, self.shared)


def as_arguments(model: nn.Module, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Example inputs as a call. A dict holds keywords, or is the argument, as in neuralforecast."""
    if isinstance(inputs, Mapping):
        names = list(inspect.signature(model.forward).parameters.values())
        if len(names) != 1 or names[0].name in inputs or names[0].kind is names[0].VAR_KEYWORD:
            return (), dict(inputs)
    return tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,), {}


def _capture_example(module: nn.Module, args: Any, kwargs: Any) -> None:
    """If the module gets no graph, captures the submodules that the example's pass reached."""
    own, inner_calls = vars(module).get(CALL_SLOT), []
    if not isinstance(own, Dispatcher):
        if any(isinstance(vars(x).get(CALL_SLOT), Dispatcher) for x in module.modules()):
            inner_calls = trace_example(module, args, kwargs).inner_calls
    elif not own.is_excluded and (example := describe(module, args, kwargs)):
        own.shared.report.calls[own.path] = own.counts
        with shared_masks(own.shared.has_small_masks):
            inner_calls = own.graphs.capture_example(example)
    for call in inner_calls:
        # It may rely on an attribute that its parent had set. Its first real call is captured then.
        with call.modes.applied(), contextlib.suppress(Exception):
            _capture_example(call.module, call.args, call.kwargs)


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
            False captures only the blocks that it knows, and applies no rule.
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
    acceleration = vars(model)[ACCELERATION] = AccelerationState.of(model, options)
    with contextlib.ExitStack() as on_error:
        on_error.callback(undo_acceleration, model)
        if example_inputs is not None:
            _capture_example(model, *as_arguments(model, example_inputs))
        on_error.pop_all()
    if verbose:
        print(acceleration.shared.report)
    return model


def acceleration_report(model: nn.Module) -> Report:
    """Reports what runs on tsfast's kernels, what does not, and why. It updates with each call."""
    found = vars(model).get(ACCELERATION) or vars(model).get(CALL_SLOT)
    if isinstance(found, AccelerationState | Dispatcher):
        return found.shared.report
    if OLD_REPORT in vars(model):
        return vars(model)[OLD_REPORT]
    raise ValueError("this model has not been through tsfast.accelerate")


def undo_acceleration(model: Model) -> Model:
    """Restores every module's original code. The weights keep their current values."""
    for layer in model.modules():
        for name in (ACCELERATION, OLD_REPORT):
            vars(layer).pop(name, None)
        if isinstance(vars(layer).get(CALL_SLOT), Dispatcher | None):
            vars(layer).pop(CALL_SLOT, None)
    return model
