"""How a module takes on a replacement.

It keeps its identity, parameters, children and hooks. Only its class changes, to a subclass of the
same name whose forward tries the kernels. That leaves to the original code every call that they do
not cover, and every call at which the module is no longer as the probe found it. The module pickles
as its original class.
"""

import copy
import copyreg
import functools
import inspect
import numbers
import sys
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsfast.host import private
from tsfast.ops.core.children import is_unmodified
from tsfast.rewrite.blocks.probing import objection
from tsfast.rewrite.blocks.swap import Swap
from tsfast.rewrite.isolation import apart_from_the_program
from tsfast.rewrite.report import Entry, Report
from tsfast.runtime.trees import leaves

_OF_EVERY_MODULE = {*vars(nn.Module())}
_NO_SETTINGS = {*_OF_EVERY_MODULE, "p"}  # a dropout's rate is read at each call


def _settings(module: nn.Module) -> dict[str, Any]:
    own = module.__dict__.items()
    return {name: x for name, x in own if name not in _NO_SETTINGS and _is_setting(x)}


def _is_setting(value: Any) -> bool:
    if type(value) in (tuple, list):
        return all(map(_is_setting, value))
    return isinstance(value, str | numbers.Number | FunctionType | BuiltinFunctionType)


class Description(NamedTuple):
    """What a probe's verdict rests on."""

    kind: type
    settings: dict[str, Any]
    parts: dict[str, "Description"] | None  # None where the replacement calls them

    @classmethod
    def of(cls, module: nn.Module, deep: bool = True) -> "Description":
        parts = {
            name: cls.of(part)
            for name, part in module._modules.items()
            if part is not None and deep
        }
        return cls(type(module), copy.deepcopy(_settings(module)), parts if deep else None)

    def names(self) -> set[str]:
        """The attributes that `fits` reads."""
        inner = [part.names() for part in (self.parts or {}).values()]
        return {*self.settings, *_OF_EVERY_MODULE, "forward"}.union(*inner)

    def fits(self, module: Any) -> bool:
        # Dynamo cannot list a module's attributes, so it looks only at those that were there.
        if torch.compiler.is_dynamo_compiling():
            if any(getattr(module, name) != value for name, value in self.settings.items()):
                return False
        elif _settings(module) != self.settings:
            return False
        own = module._modules
        return self.parts is None or (
            len([part for part in own.values() if part is not None]) == len(self.parts)
            and all(
                is_unmodified(own.get(name), part.kind)
                and own[name].training == module.training
                and part.fits(own[name])
                for name, part in self.parts.items()
            )
        )


def _positional(names: tuple[str, ...], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The arguments in order, or None if they are not the leading parameters."""
    rest = names[len(args) : len(args) + len(kwargs)]
    if len(rest) != len(kwargs) or not all(name in kwargs for name in rest):
        return None
    return *args, *(kwargs[name] for name in rest)


class Swapped:
    """One module's swap. Generated calls have confirmed it, and the first real call must too."""

    def __init__(self, layer: nn.Module, swap: type[Swap], entry: Entry) -> None:
        self.swap, self.entry = swap, entry
        self.description = Description.of(layer, swap.replaces_children)
        self.is_confirmed: bool | None = None  # until the first real call

    def install(self, layer: nn.Module, report: Report) -> None:
        original: Any = self.description.kind
        names = tuple(inspect.signature(original.forward).parameters)[1:]

        @functools.wraps(original.forward)
        def forward(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            ordered = _positional(names, args, kwargs) if kwargs else args
            if ordered is not None and self._serves(module, ordered, report):
                result = self.swap.run(module, *ordered)
                if result is not NotImplemented:
                    return result
            return original.forward(module, *args, **kwargs)

        def reduce(module: nn.Module, protocol: int) -> tuple[Any, ...]:
            state = private.without_call_slot(module.__getstate__())
            return copyreg._reconstructor, (original, object, None), state  # type: ignore[attr-defined]

        members = {
            name: getattr(original, name) for name in ("__module__", "__qualname__", "__doc__")
        }
        members |= {"forward": forward, "__reduce_ex__": reduce, "tsfast_original": original}
        layer.__class__ = type(original)(original.__name__, (original,), members)

    def _serves(self, module: nn.Module, args: tuple[Any, ...], report: Report) -> bool:
        if self.is_confirmed is False or not self.description.fits(module):
            return False
        if torch.compiler.is_compiling():
            return True
        if tracer := private.call_tracer():  # so that a graph's guards check what `fits` does
            tracer.state.mention(self.description.names())
        if self.is_confirmed is None and (tracer or not private.is_intercepted()):
            self._probe(module, args, report)
        return self.is_confirmed is not False

    def _probe(self, module: nn.Module, args: tuple[Any, ...], report: Report) -> None:
        watcher = sys.gettrace()
        sys.settrace(None if private.call_tracer() else watcher)  # a capture must not follow this
        try:
            with apart_from_the_program():
                devices = [x.device for x in leaves(args, Tensor)]
                for variant in self.swap.variants():
                    self.swap = variant
                    if not (found := devices and objection(module, self.swap, devices[0], args)):
                        break
            self.is_confirmed = not found
            if found:
                report.withdraw(self.entry)
                report.skip(self.entry._replace(note=found.reason))
        finally:
            sys.settrace(watcher)
