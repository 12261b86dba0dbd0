"""Captures a model's graphs with TorchDynamo, which needs no compiler, and applies the rules.

Dynamo's guards see a changed flag, size or child, and capture again. What it cannot capture runs as
it did. Hooks it does not watch, so every call looks for them first.
"""

import contextlib
import functools
import logging
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, fx, nn

from tsfast.host import private
from tsfast.integrations.acceleration.report import Entry, Report
from tsfast.integrations.acceleration.rules import apply_rules
from tsfast.integrations.acceleration.swap import own_copy, subclass
from tsfast.ops.core.stock import is_stock

_SETTINGS = {
    "suppress_errors": True,  # the original code then runs, and raises what is the user's to see
    "trace_numpy": False,  # it would swap numpy's generator and precision for torch's
    "specialize_float": True,
    "optimize_ddp": False,
    "recompile_limit": 32,
    "cache_size_limit": 32,
}


class _Listening(threading.local):
    report: Report | None = None


_listening = _Listening()


def compile_backend(module: fx.GraphModule, inputs: list[Tensor], **options: Any) -> Any:
    """`torch.compile(model, backend="tsfast")`: the rules, then Inductor."""
    return private.inductor(apply_rules(module, compiled=True)[0], inputs, **options)


def _rules_backend(module: fx.GraphModule, _: list[Tensor]) -> Callable[..., Any]:
    module, found = apply_rules(module)

    def run(*args: Any) -> Any:
        if _listening.report is not None:  # not at the capture: all copies of a model share that
            _listening.report.extend(found)
        return module.forward(*args)

    return run


def changed_part(model: nn.Module) -> nn.Module | None:
    """A module within the model that has a hook, another `forward` or a tensor subclass."""
    for part in model._modules.values():
        if (
            part is not None
            and (found := changed_part(part) if is_stock(part, type(part)) else part) is not None
        ):
            return found
    return None


def _blank(original: Any) -> nn.Module:
    return object.__new__(captured_class(original))


@functools.cache
def captured_class(original: Any) -> Any:
    def call(root: nn.Module, args: Any, kwargs: Any) -> Any:
        return original.forward(root, *args, **kwargs)

    compiled = torch.compile(own_copy(call), backend=_rules_backend)
    configure = private.dynamo_settings(_SETTINGS)

    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if private.is_traced() or changed_part(self) is not None:
            return original.forward(self, *args, **kwargs)
        restore = configure()
        try:
            return compiled(self, args, kwargs)
        finally:
            restore()

    made = subclass(original, forward, _blank, (original,))
    made.tsfast_breaks = []
    return made


class _Breaks(logging.Handler):
    def __init__(self, found: list[Entry]) -> None:
        super().__init__()
        self.found = found

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        where = re.search(r"at .*?([^/\\]+:\d+)\n", text) or re.search(r"([^/\\ ]+ line \d+)", text)
        reasons = re.findall(r"^(.+)\n +Explanation:", text, re.M) or re.findall(
            r"(?:Reason|Error): (.*)", text
        )
        why = reasons[0].removeprefix("Graph Break Reason: ").strip() if reasons else None
        if where and why and where[1] not in [entry.name for entry in self.found]:
            self.found.append(Entry(where[1], "graph", f"runs as it did: {why[:120]}"))


@contextlib.contextmanager
def listening(model: Any) -> Iterator[Report]:
    """Collects what the model's graphs hold, and where and why capturing them stopped."""
    report, breaks = Report(), type(model).tsfast_breaks
    logs = [(log, log.level, log.handlers, log.propagate) for log in private.dynamo_logs()]
    for log, *_ in logs:
        log.setLevel(logging.DEBUG if "graph_breaks" in log.name else logging.WARNING)
        log.handlers, log.propagate = [_Breaks(breaks)], False
    _listening.report = report
    try:
        yield report
    finally:
        _listening.report = None
        report.skipped.extend(breaks)
        for log, level, log.handlers, log.propagate in logs:
            log.setLevel(level)
