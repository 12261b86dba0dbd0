"""Follows the lines that a call runs, as a debugger does, and tells `State` what they look up."""

import functools
import gc
import importlib.util
import logging
import os
import sys
import sysconfig
from dataclasses import dataclass
from types import FrameType, MethodDescriptorType, WrapperDescriptorType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.host import private
from tsfast.rewrite.capture import bytecode, purity, structure
from tsfast.rewrite.capture.bytecode import Line, Prefix, Use, lines_of, objects_at
from tsfast.rewrite.capture.refusal import Uncapturable, refusal_for
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.values import Modes

_MODULE_CALL = nn.Module.__call__.__code__
_CUSTOM_BACKWARD = vars(torch.autograd.Function)["apply"].__func__.__code__
_ENCODER = nn.TransformerEncoder.forward.__code__
_CACHED_PROPERTY = functools.cached_property.__get__.__code__
_ASSIGNMENTS = {nn.Module.__setattr__.__code__, nn.Module.register_buffer.__code__}
_EINOPS_CHOICE = "einops._backends", "get_backend"
_READ_THE_UNSEEN = {"stack", "currentframe", "trace", "getmembers", "getmembers_static"}
# Their computed names are those of parameters, buffers and children, which `State` always enters.
_KNOWN_CODE = ("torch.nn.", "tsfast.", "functools")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def _hidden_effect(frame: FrameType, home: str) -> str | None:
    """Why a graph of this function's torch calls could not stand in for it, or None."""
    code = frame.f_code
    if code is _CUSTOM_BACKWARD and torch.is_grad_enabled():
        return f"`{frame.f_locals['cls'].__name__}` has a backward of its own"
    if code is _ENCODER and frame.f_locals["src_key_padding_mask"] is not None:
        encoder = frame.f_locals["self"]
        if getattr(encoder, "use_nested_tensor", False) and not encoder.training:
            return "`TransformerEncoder` may turn its padded input into a nested tensor"
    if home == "torch.utils.checkpoint":
        return "it uses activation checkpointing"
    if code.co_qualname.startswith("_TorchDynamoContext.__call__."):
        return "it calls code that `torch.compile` has compiled"
    if home == "torch.autograd.profiler" and not code.co_qualname.startswith("record_function."):
        return "it starts the profiler"
    if home == "inspect" and code.co_name in _READ_THE_UNSEEN:
        return f"it calls `inspect.{code.co_name}`"
    return None


def _is_users(frame: FrameType) -> bool:
    file, home = frame.f_code.co_filename, str(frame.f_globals.get("__name__"))
    is_standard = file.startswith((_STANDARD_LIBRARY, "<frozen")) and "-packages" not in file
    return not is_standard and not home.startswith(("torch.", "tsfast."))


@dataclass
class ModuleCall:
    """A call that is traced in the steps from `start` to `stop`."""

    module: nn.Module
    path: str
    args: Any
    kwargs: Any
    modes: Modes
    start: int = 0
    stop: int = 0


class PythonTracer:
    """Adds to `state` all that each line could reach, just before that line runs.

    Args:
        path: of the module within its model.
        is_example: the user did not ask for this pass, so it must stop before any effect.
    """

    def __init__(self, module: nn.Module, path: str, is_example: bool) -> None:
        self.state, self.is_example = State(module), is_example
        self._paths = {id(part): name for name, part in module.named_modules(prefix=path)}
        self.running: list[ModuleCall] = []  # outermost first
        self.inner_calls: list[ModuleCall] = []  # the outermost one's own, in an example's pass
        self.user_names: set[str] = set()  # mentioned outside torch and tsfast
        self.compared: list[Tensor] = []  # by `is`. A guard must know them, used or not
        self.records: list[tuple[logging.Logger, logging.LogRecord]] = []
        self.refusal: Uncapturable | None = None
        self.is_paused = False
        self.needs_ints = False  # the code might act in another way on symbolic sizes
        self._frames: list[FrameType] = []  # outside torch.nn and tsfast, outermost first
        self._done: set[tuple[int, ...]] = set()
        self._tracer: Any = None  # until it is withdrawn

    def run(self, tracer: Any, args: Any, kwargs: Any) -> Any:
        # A collection would run finalizers and callbacks, which are no part of the model's code.
        self._tracer, self._collects, self._debugger = tracer, gc.isenabled(), sys.gettrace()
        self._enter_module(self.state.module, args, kwargs)
        function = private.own_call(self.state.module)
        gc.disable()
        tracer.__enter__()
        sys.settrace(self._on_call)
        try:
            return function(*args, **kwargs)
        finally:
            self._withdraw()
            self.running[0].stop = len(tracer.steps)

    def _withdraw(self) -> None:
        if self._tracer:
            sys.settrace(self._debugger)
            private.remove_function_mode(self._tracer)
            self._tracer, self._frames = None, []
            if self._collects:
                gc.enable()

    def path(self) -> str:
        """The path of the innermost module that is running."""
        return self.running[-1].path if self.running else ""

    def line(self) -> Line:
        """The innermost line that is running outside torch.nn and tsfast."""
        frame = self._frames[-1] if self._frames else None
        return (frame and lines_of(frame.f_code).get(frame.f_lineno)) or Line()

    def place(self) -> str:
        frame = next(filter(_is_users, self._frames[::-1]), None)
        return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else ""

    def is_in_handler(self) -> bool:
        """Whether the user's code might catch an error that was raised now."""
        return any(bytecode.catches_errors(frame.f_code) for frame in self._frames)

    def is_in_cache(self) -> bool:
        return any(frame.f_code in self.state.cached_code for frame in self._frames)

    def refuse(self, error: BaseException, is_safe: bool = False) -> None:
        """Gives up the graph. A real call goes on; an example's pass only if that `is_safe`."""
        refusal = refusal_for(error)
        refusal.__traceback__ = refusal.__context__ = None
        if self.refusal is None:
            self.refusal, refusal.path, refusal.place = refusal, self.path(), self.place()
        if self.is_example and not is_safe:
            raise Uncapturable(refusal.reason)

    @property
    def is_over(self) -> bool:
        return self.refusal is not None and not self.is_example

    def _on_call(self, frame: FrameType, _event: str, _: Any) -> Any:
        code, home = frame.f_code, str(frame.f_globals.get("__name__"))
        if self.is_paused:
            if home == "logging":
                self._note_logging(frame)
            return None
        if reason := _hidden_effect(frame, home):
            self.refuse(Uncapturable(reason), is_safe=code in (_CUSTOM_BACKWARD, _ENCODER))
        if self.is_over:
            if reason or code is _MODULE_CALL:  # elsewhere torch may be about to ask the tracer
                self._withdraw()
            return None
        if code is importlib.import_module.__code__:
            try:
                self.state.visit(sys.modules, "sys.modules")
                self.state.mention([frame.f_locals["name"]])
            except (Uncapturable, Exception) as error:
                self.refuse(error)
        # A call's signature decides our choice of back end, and that of einops.
        chooses = code is select.__code__ or (home, code.co_name) == _EINOPS_CHOICE
        if chooses or purity.is_harmless(home):
            self.is_paused = True
            return self._until_return
        if purity.is_unwatched(home):
            return None
        if code is _MODULE_CALL:
            self._enter_module(*map(frame.f_locals.__getitem__, ("self", "args", "kwargs")))
        elif code in _ASSIGNMENTS:
            self.state.note_assignment(frame.f_locals["self"], frame.f_locals["name"])
        elif code is _CACHED_PROPERTY and hasattr(frame.f_locals["instance"], "__dict__"):
            self.state.note_assignment(frame.f_locals["instance"], frame.f_locals["self"].attrname)
        if not home.startswith(_KNOWN_CODE):
            self._frames.append(frame)
            self.needs_ints |= bytecode.tells_symbols_from_ints(code) and _is_users(frame)
        return self._on_event

    def _enter_module(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        path = self._paths.get(id(module), self.path())
        if self.is_example and len(self.running) == 1:
            own_args, own_kwargs = structure.with_own_containers((args, kwargs))
            self.inner_calls.append(ModuleCall(module, path, own_args, own_kwargs, Modes.now()))
        self.running.append(self._tracer.entered(module, path, args, kwargs))

    def _note_logging(self, frame: FrameType) -> None:
        """A graph logs what the code logs, as long as the same levels are enabled."""
        given = frame.f_locals
        if frame.f_code is logging.Logger.isEnabledFor.__code__:
            self.state.watch("a logger's level", given["self"].isEnabledFor, given["level"])
        elif frame.f_code is logging.Logger.handle.__code__:
            record = given["record"]
            self.records.append((given["self"], record))
            if not all(map(purity.is_value, private.tree_leaves((record.msg, record.args)))):
                self.refuse(Uncapturable("it logs a tensor or another object"))

    def _until_return(self, frame: FrameType, event: str, _: Any) -> Any:
        self.is_paused &= event != "return"
        return self._until_return

    def _on_event(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "line" and not self.is_over:
            try:
                self._before_line(frame)
            except (Uncapturable, Exception) as error:
                self.refuse(error)
        elif event == "return" and self._tracer:
            if self._frames and self._frames[-1] is frame:
                self._frames.pop()
            elif frame.f_code is _MODULE_CALL:
                self.running.pop().stop = len(self._tracer.steps)
        if event == "line" and self.is_over:
            self._withdraw()
        return self._on_event

    def _before_line(self, frame: FrameType) -> None:
        code = frame.f_code
        line = lines_of(code).get(frame.f_lineno) or Line()
        is_known = not self._frames or self._frames[-1] is not frame
        # The tracer makes the rate of a called `nn.Dropout` an input of the graph.
        is_dropout = purity.is_dropout_unpatched() and code is nn.Dropout.forward.__code__
        skips_rate = is_dropout and frame.f_locals["self"] is self.running[-1].module
        if (key := (id(code), frame.f_lineno, id(frame.f_globals), skips_rate)) not in self._done:
            self._done.add(key)
            self._follow_names(frame, line, skips_rate)
            if not is_known:
                self.user_names.update(line.names, [path[0] for path in line.globals])
        if line.lookups and not is_known:
            self._follow_computed_names(frame, line.lookups)
        for pair in () if is_known else line.compared:
            self._note_comparison([objects_at(path, frame) for path in pair])
        is_undone = code in _ASSIGNMENTS or code is _CACHED_PROPERTY  # after an example's pass
        if self.is_example and not is_undone and _may_change(self.state, line, frame):
            raise Uncapturable("it may change an object that outlives the call", lasting=False)

    def _note_comparison(self, operands: list[list[Any] | None]) -> None:
        """Beside a tensor, an unknown operand may be any tensor that the code can reach."""
        is_open = any(operands) and None in operands
        reached = [slots[0].value for slots in self.state.tensors.values()] if is_open else []
        a, b = (reached if x is None else [y for y in x if isinstance(y, Tensor)] for x in operands)
        self.compared += a + b if a and b else ()

    def _follow_names(self, frame: FrameType, line: Line, skips_rate: bool) -> None:
        state, code = self.state, frame.f_code
        if line.writes_global:
            raise Uncapturable("it changes a global variable")
        if "__subclasses__" in line.names:
            raise Uncapturable("it lists the subclasses of a class")
        for path in line.globals:
            if path[0] in code.co_varnames:
                state.follow({path[0]: frame.f_locals.get(path[0])}, path)
            else:
                state.follow(frame.f_globals, path)
                if path[0] not in frame.f_globals:
                    state.follow(frame.f_builtins, path)
        for name, level, listed in line.imports:
            package = frame.f_globals.get("__package__")
            whole = importlib.util.resolve_name("." * level + name, package)
            if whole not in sys.modules:
                raise Uncapturable(f"it imports {whole} as it runs", lasting=False)
            state.follow(sys.modules, (whole, "__name__"))
            for part in listed:
                if part in vars(sys.modules[whole]):
                    state.follow(sys.modules, (whole, part))
                else:
                    state.visit([sys.modules[whole], sys.modules[whole.partition(".")[0]]], whole)
        try:  # with its own name, as no line names a `__call__`
            state.mention({code.co_name, *line.names} - ({"p"} if skips_rate else set()))
        except Uncapturable as refusal:
            refusal.local = False  # the attribute may be that of an outer module
            raise

    def _follow_computed_names(self, frame: FrameType, lookups: list[Use]) -> None:
        if frame.f_code.co_name == "__getattribute__":  # it passes on its name, or builds another
            self.state.mention(x for x in frame.f_locals.values() if type(x) is str)
            lookups = [use for use in lookups if type(use.argument) is Prefix]
        for use in lookups:
            name = use.argument
            names = [name] if type(name) is str else objects_at(name, frame)
            if names is not None and all(type(x) is str for x in names):
                self.state.mention(names)
            else:
                prefix = name.text if type(name) is Prefix else ""
                self.state.enter_all_of(objects_at(use.owner, frame), prefix)


def _may_change(state: State, line: Line, frame: FrameType) -> bool:
    """Whether the line may change an object that was there before the pass."""
    sets_a_cell = line.assigned.intersection(frame.f_code.co_freevars, state.closure_names)
    if sets_a_cell or state.may_change_unseen:
        return True
    for use in line.writes:
        method = "__setattr__" if use.function in ("setattr", "delattr") else use.function
        targets = objects_at(use.owner, frame)
        is_unbound = any(isinstance(x, type) and purity.is_written_in_c(x) for x in targets or ())
        if is_unbound:  # as in `object.__setattr__(x, ...)`
            targets = objects_at(use.argument, frame)
        # A module's assignment is undone afterwards, and a tensor's method gets a copy.
        is_safe = (() if is_unbound else nn.Module) if method == "__setattr__" else Tensor
        for x in state.objects.values() if targets is None else targets:
            if not isinstance(x, is_safe) and _is_built_in(type(x), method) and _is_known(x, state):
                return True
    return False


def _is_built_in(kind: type, method: str) -> bool:
    """Whether the method is written in C. One in Python is traced, and stopped at its own lines."""
    found = [vars(base).get(method) for base in kind.__mro__]
    return any(isinstance(x, MethodDescriptorType | WrapperDescriptorType) for x in found)


def _is_known(x: Any, state: State) -> bool:
    if not purity.is_array(x):
        return id(x) in state.objects
    arrays = filter(purity.is_array, state.objects.values())
    return any(np.may_share_memory(x, known) for known in arrays)
