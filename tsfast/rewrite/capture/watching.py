"""Follows the lines that a pass runs, as a debugger does, and tells `State` the names in them."""

import collections
import contextlib
import dis
import functools
import gc
import importlib.util
import itertools
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType, FrameType
from typing import Any

import torch
from torch import nn

from tsfast.backends import select
from tsfast.rewrite.capture import purity
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.state import State

_MODULE_CALL = nn.Module.__call__.__code__
_CUSTOM_BACKWARD = vars(torch.autograd.Function)["apply"].__func__.__code__
_ENCODER = nn.TransformerEncoder.forward.__code__
_READ_ALL_ATTRIBUTES = {"vars", "dir", "__dict__", "__reduce_ex__", "attrgetter", "methodcaller"}
_TAKE_A_NAME = {"getattr", "hasattr"}
# Their computed names are those of parameters, buffers and children, which `State` always enters.
_KNOWN_CODE = ("torch.nn.", "tsfast.")


@dataclass
class _Line:
    names: set[str] = field(default_factory=set)  # attributes, and strings that may name one
    globals: set[tuple[str, ...]] = field(default_factory=set)  # each with the attributes after it
    imports: set[tuple[str, int]] = field(default_factory=set)
    computes_names: bool = False
    writes_global: bool = False


def _strings(constant: Any) -> list[str]:
    if isinstance(constant, tuple | frozenset):
        return [text for item in constant for text in _strings(item)]
    return [constant] if isinstance(constant, str) and constant.isidentifier() else []


def _is_attribute(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD", "EXTENDED_ARG") and not step.is_jump_target


def _has_literal_name(rest: list[dis.Instruction]) -> bool:
    """Whether the instructions after `getattr` begin with `a.b.c, "name"`."""
    paths = ("LOAD_ATTR", "PUSH_NULL", "EXTENDED_ARG")
    steps = [step for step in rest[:12] if step.opname not in paths]
    if len(steps) < 3 or not steps[0].opname.startswith("LOAD_") or type(steps[0].argval) is tuple:
        return False
    is_literal = steps[1].opname == "LOAD_CONST" and type(steps[1].argval) is str
    joined = any(step.opname.startswith(("BINARY", "FORMAT", "LOAD_METHOD")) for step in steps[2:4])
    return is_literal and (steps[2].opname in ("PRECALL", "CALL") or not joined)


@functools.lru_cache(8192)
def _lines(code: CodeType) -> dict[int, _Line]:
    lines: dict[int, _Line] = collections.defaultdict(_Line)
    steps, number = list(dis.get_instructions(code)), code.co_firstlineno
    for i, step in enumerate(steps):
        number = (step.positions and step.positions.lineno) or number
        line, name = lines[number], step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            attributes = itertools.takewhile(_is_attribute, itertools.islice(steps, i + 1, None))
            line.globals.add((name, *[x.argval for x in attributes if x.opname != "EXTENDED_ARG"]))
            line.computes_names |= name in _TAKE_A_NAME and not _has_literal_name(steps[i + 1 :])
        elif step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            line.writes_global = True
        elif step.opname == "IMPORT_NAME":
            line.imports.add((name, steps[i - 2].argval))
        elif step.opcode in dis.hasname or step.opname == "LOAD_CONST":
            line.names.update(_strings(name))
        line.computes_names |= type(name) is str and name in _READ_ALL_ATTRIBUTES
    if code is nn.Dropout.forward.__code__:  # the tracer makes the rate an input of the graph
        for line in lines.values():
            line.names.discard("p")
    return dict(lines)


@functools.lru_cache(8192)
def _catches(code: CodeType) -> bool:
    names = [step.opname for step in dis.get_instructions(code)]
    bare = ("PUSH_EXC_INFO", "POP_TOP") in itertools.pairwise(names)
    return bare or "CHECK_EXC_MATCH" in names or "suppress" in code.co_names


def _hidden_effect(frame: FrameType) -> str | None:
    """What this call of torch's would do differently from the calls that it makes when traced."""
    if frame.f_code is _CUSTOM_BACKWARD and torch.is_grad_enabled():
        return f"`{frame.f_locals['cls'].__name__}` has a backward of its own"
    if frame.f_code is _ENCODER and frame.f_locals["src_key_padding_mask"] is not None:
        encoder = frame.f_locals["self"]
        if getattr(encoder, "use_nested_tensor", False) and not encoder.training:
            return "`TransformerEncoder` may turn its padded input into a nested tensor"
    return None


class Watcher:
    """While it is `watching`, `state` holds all that the lines run so far could reach."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.modules: list[nn.Module] = []  # those that are being called, outermost first
        self.user_names: set[str] = set()  # mentioned outside torch and tsfast
        self.importing = False
        self.refusal: Uncapturable | None = None
        self._frames: list[FrameType] = []  # of the user's code, outermost first
        self._done: set[tuple[int, int, int]] = set()
        self._paused_by: FrameType | None = None

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        # A collection would run finalizers and callbacks, which are no part of the model's code.
        previous, collects = sys.gettrace(), gc.isenabled()
        gc.disable()
        sys.settrace(self._on_call)
        try:
            yield
        finally:
            sys.settrace(previous)
            if collects:
                gc.enable()
            self._frames.clear()

    def place(self) -> str:
        """The user's line that is running."""
        if not self._frames:
            return ""
        frame = self._frames[-1]
        return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"

    def is_in_user_line(self, name: str) -> bool:
        """Whether the user's line that is running mentions the name."""
        return any(name in _lines(x.f_code)[x.f_lineno].names for x in self._frames[-1:])

    def is_in_handler(self) -> bool:
        """Whether the user's code might catch an error that was raised now."""
        return any(_catches(frame.f_code) for frame in self._frames)

    def is_in_cache(self) -> bool:
        return any(frame.f_code in self.state.cached_code for frame in self._frames)

    def stop(self, refusal: Uncapturable) -> None:
        refusal.place = self.place()
        self.refusal = self.refusal or refusal  # in case the model catches it
        raise refusal from None

    def _on_call(self, frame: FrameType, _event: str, _: Any) -> Any:
        if self._paused_by is not None:
            return None
        code, home = frame.f_code, str(frame.f_globals.get("__name__"))
        if code is select.__code__ or home.startswith(("importlib", "_frozen_importlib")):
            # A capture is kept for each choice of back end, and an import happens once.
            self._paused_by, self.importing = frame, code is not select.__code__
            return self._until_return
        if reason := _hidden_effect(frame):
            self.stop(Uncapturable(reason))
        if purity.is_unwatched(home):
            return None
        if code is _MODULE_CALL:
            self.modules.append(frame.f_locals["self"])
        if not home.startswith(_KNOWN_CODE):
            self._frames.append(frame)
        if code.co_name not in self.state.names:  # such as `__call__`, which no line names
            self.state.mention([code.co_name])
        return self._on_event

    def _until_return(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "return":
            self._paused_by, self.importing = None, False
        return self._until_return

    def _on_event(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "line":
            key = id(frame.f_code), frame.f_lineno, id(frame.f_globals)
            if key not in self._done:
                self._done.add(key)
                try:
                    self._before_line(frame)
                except Uncapturable as refusal:
                    self.stop(refusal)
        elif event == "return":
            if self._frames and self._frames[-1] is frame:
                self._frames.pop()
            elif frame.f_code is _MODULE_CALL:
                self.modules.pop()
        return self._on_event

    def _before_line(self, frame: FrameType) -> None:
        line, state = _lines(frame.f_code).get(frame.f_lineno, _Line()), self.state
        if line.writes_global:
            raise Uncapturable("it changes a global variable")
        state.mention(line.names)
        for path in line.globals:
            if path[0] in frame.f_globals:
                state.follow(frame.f_globals, path)
            else:
                state.visit(frame.f_builtins.get(path[0]), path[0])
        for name, level in line.imports:
            whole = importlib.util.resolve_name(
                "." * level + name, frame.f_globals.get("__package__")
            )
            if whole not in sys.modules:
                raise Uncapturable(f"it imports {whole} as it runs", lasting=False)
            for imported in (whole, whole.partition(".")[0]):
                state.visit(sys.modules[imported], imported)
        if self._frames and self._frames[-1] is frame:
            self.user_names |= line.names
            if line.computes_names:
                state.read_everything()
