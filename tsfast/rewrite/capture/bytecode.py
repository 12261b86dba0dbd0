"""Reads from a function's bytecode what each of its lines may look up, and what it may change.

It follows the operands on Python's stack. Instructions differ among Python's versions. One that is
not listed here leaves unknown operands, which is always safe.
"""

import collections
import dis
import functools
import inspect
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import CodeType, FrameType
from typing import Any, NamedTuple

from torch import Tensor, nn

from tsfast.rewrite.capture import purity

Path = tuple[str, ...]  # an operand that is spelled as a variable, followed by attributes and items
ITEM = "[]"  # in a path: any item of a container

CHANGING_METHODS = {
    *("append", "appendleft", "extend", "extendleft", "insert", "remove", "reverse", "rotate"),
    *("pop", "popleft", "popitem", "clear", "sort", "update", "setdefault", "move_to_end"),
    *("add", "discard", "difference_update", "intersection_update", "symmetric_difference_update"),
    *("fill", "put", "resize", "partition", "setflags", "at", "cache_clear"),
    *("__setitem__", "__delitem__", "__setattr__", "__delattr__", "__iadd__", "__init__"),
}
# These reach the attribute of their first argument that the second names, or else any attribute.
_TAKE_A_NAME = {"getattr", "hasattr", "getattr_static", "setattr", "delattr", "vars", "dir"}
_READ_ANY_ATTRIBUTE = {"attrgetter", "methodcaller", "__getattribute__", "__match_args__"}
_READ_ANY_ATTRIBUTE |= {"__reduce_ex__", "__getstate__"}
_STORES = {"STORE_ATTR": 0, "DELETE_ATTR": 0, "STORE_SUBSCR": 1, "DELETE_SUBSCR": 1}
_STORES |= {"STORE_SLICE": 2}  # each with the number of operands above its target
_VARIABLES = ("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
_PUSH = ("LOAD_", "BUILD_", "PUSH_NULL")
_ENDS = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE", "RERAISE")
_IDLE = ("PRECALL", "EXTENDED_ARG", "NOT_TAKEN", "NOP")
_PLAIN_STEPS = (*_IDLE, *_VARIABLES[:2], "CALL", "BINARY_SUBSCR", "PUSH_NULL", "TO_BOOL", "JUMP")
_NAMING = re.compile(r"^[\w.]+$|\{\w*\.\w")
_EMPTINESS_TEST = re.compile(
    "(len|numel|nelement|shape 0|size 0)( 0 (==|!=|>))? if( None RETURN_VALUE)*"
)


class Prefix(NamedTuple):
    """A string of which only the beginning is known."""

    text: str


class _Integer(NamedTuple):
    """The result of `int(...)` or `.item()` on that line, perhaps negated."""

    line: "Line"
    sign: int


@dataclass(eq=False)
class Use:
    """`owner.function(argument, ...)`, or `function(owner, argument, ...)` for a built-in.

    Each operand is a path, a string, a `Prefix`, or None if it is unknown.
    """

    function: str
    owner: Any = None
    argument: Any = None


@dataclass
class Line:
    names: set[str] = field(default_factory=set)  # attributes, and strings that may name one
    globals: list[Path] = field(default_factory=list)
    imports: set[tuple[str, int, Path]] = field(default_factory=set)  # name, level, `from` list
    lookups: list[Use] = field(default_factory=list)  # of an attribute by a computed name
    writes: list[Use] = field(default_factory=list)  # a statement counts as its special method
    compared: list[Any] = field(default_factory=list)  # the pairs of operands of `is`
    assigned: set[str] = field(default_factory=set)  # local variables, and those of closures
    writes_global: bool = False
    tests_emptiness: bool = False  # it is `if len(x) == 0`, or the like, and nothing more
    roll_sign: int = 0  # 1 or -1 if it reads one `int(...)`, and gives it straight to `roll`


@functools.lru_cache(8192)
def lines_of(code: CodeType) -> dict[int, Line]:
    lines: dict[int, Line] = collections.defaultdict(Line)
    steps, number = list(dis.get_instructions(code)), code.co_firstlineno
    stack, by_line = list[Any](), collections.defaultdict(list)
    arriving = collections.defaultdict[int, list[Any]](list)  # forward jumps' stacks, by target
    imported = set[str]()  # local variables that hold a Python module. They count as globals
    for i, step in enumerate(steps):
        number = (step.positions and step.positions.lineno) or number
        line, name = lines[number], step.argval
        by_line[number].append(step)
        is_imported = step.opname.startswith("LOAD_FAST") and name in imported
        if is_imported or step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            line.globals.append((name,))
        elif step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            line.writes_global = True
        elif step.opname == "IMPORT_NAME":
            level, listed, after = steps[i - 2].argval, steps[i - 1].argval, steps[i + 1]
            if not listed and after.opname == "STORE_FAST":
                imported.add(after.argval)
            line.imports.add((name, level, listed or ("*",) * (after.opname != "STORE_FAST")))
        elif step.opname == "MATCH_CLASS":
            line.names.add("__match_args__")
        elif step.opcode in dis.hasname or step.opname == "LOAD_CONST":
            line.names.update(names_in(name))
        if stacks := arriving.pop(step.offset, None):
            stack = _merged(stacks if steps[i - 1].opname.startswith(_ENDS) else [*stacks, stack])
        if step.opcode in dis.hasjrel and name > step.offset:
            change = dis.stack_effect(step.opcode, step.arg, jump=True)
            arriving[name].append([*stack, *[None] * change][: len(stack) + change])
        if step.opname == "IS_OP" and steps[i - 1].opname != "LOAD_CONST":
            line.compared.append([None, None, *stack][-2:])
        if step.opname not in _IDLE:
            _execute(step, stack, line, code)
    for number, own in by_line.items():
        lines[number].tests_emptiness = bool(_EMPTINESS_TEST.fullmatch(_spelling(own)))
        if sum(step.argval in ("int", "item", "tolist", "bool") for step in own) != 1:
            lines[number].roll_sign = 0
    return dict(lines)


def _spelling(steps: list[dis.Instruction]) -> str:
    """The line's constants, comparisons, branches and all that is no plain look-up or call."""
    words = []
    for step in steps:
        if step.opname == "LOAD_CONST" or step.opname == "LOAD_SMALL_INT":
            words.append(repr(step.argval))
        elif step.opname == "COMPARE_OP" or step.opname.startswith("POP_JUMP"):
            words.append(step.argval if step.opname == "COMPARE_OP" else "if")
        elif step.opname.startswith(("LOAD_GLOBAL", *_ATTRIBUTES)):
            words.append(step.argval)
        elif not step.opname.startswith(_PLAIN_STEPS) and step.argrepr != ITEM:
            words.append(step.opname)
    return " ".join(words)


@functools.lru_cache(8192)
def catches_errors(code: CodeType) -> bool:
    names = [step.opname for step in dis.get_instructions(code)]
    bare = ("PUSH_EXC_INFO", "POP_TOP") in itertools.pairwise(names)
    return bare or "CHECK_EXC_MATCH" in names or "suppress" in code.co_names


@functools.lru_cache(8192)
def tells_symbols_from_ints(code: CodeType) -> bool:
    """Whether the code might act differently on a symbolic size, as by `type(n) is int`."""
    names = {path[0] for line in lines_of(code).values() for path in line.globals}
    return "SymInt" in code.co_names or names >= {"type", "int"}


def names_in(constant: Any) -> list[str]:
    """The attributes that its strings may name, also as "a.b" or in a format's "{0.b}"."""
    if isinstance(constant, tuple | frozenset):
        return [name for item in constant for name in names_in(item)]
    may_name = isinstance(constant, str) and _NAMING.search(constant)
    return re.findall(r"\w+", constant) if may_name else []


def _merged(stacks: list[list[Any]]) -> list[Any]:
    """Where branches join: the operands that are the same in all of them."""
    levels = zip(*map(reversed, stacks), strict=False)
    return [x[0] if x.count(x[0]) == len(x) else None for x in levels][::-1]


def _execute(step: dis.Instruction, stack: list[Any], line: Line, code: CodeType) -> None:
    name, change = step.opname, dis.stack_effect(step.opcode, step.arg, jump=False)
    if name in ("CALL", "CALL_KW"):
        taken = 2 + step.argval + (name == "CALL_KW")
        change = 1 - taken
    elif name in ("COPY", "SWAP", "LOAD_SUPER_ATTR"):
        taken = 3 if name == "LOAD_SUPER_ATTR" else step.argval
    elif name.startswith(("POP_", "JUMP", "KW_NAMES")):
        taken = -change
    else:
        only_pushes = change > 0 and name not in _ATTRIBUTES and name.startswith(_PUSH)
        taken = 0 if only_pushes else max(1, 1 - change)
    operands = [stack.pop() if stack else None for _ in range(taken)][::-1]
    results = _results(step, operands, line, code)
    stack += [None] * (taken + change - len(results)) + results


def _results(step: dis.Instruction, operands: list[Any], line: Line, code: CodeType) -> list[Any]:
    """Notes the instruction's look-ups and writes. Returns those of its results that are known."""
    name, value = step.opname, step.argval
    variables = value if type(value) is tuple else (value,)
    if name.startswith(("STORE_FAST", "STORE_DEREF")):
        line.assigned.update(variables)
    elif name.startswith(_VARIABLES):
        return [_lookup(x, line) or (None if x in line.assigned else (x,)) for x in variables]
    elif name in _ATTRIBUTES:
        path = _extended(operands[-1], value, line)
        if value == "__dict__":
            line.lookups.append(Use("vars", operands[-1]))
        elif value in CHANGING_METHODS:
            line.writes.append(Use(value, operands[-1]))
            return line.writes[-1:]
        return [_lookup(value, line) or path]
    elif name in ("LOAD_CONST", "KW_NAMES"):
        constant = code.co_consts[step.arg or 0]
        if type(constant) is tuple and "out" in constant:  # NumPy's keyword
            line.writes.append(Use("fill"))
        return [constant] if type(constant) is str else []
    elif name in ("CALL", "CALL_KW"):
        return [_called(operands[0] or operands[1], (*operands[2:], None, None), line, code)]
    elif name == "COPY":  # an integer that is copied, as by `:=`, may go anywhere
        return [None if type(x) is _Integer else x for x in (*operands, operands[0])]
    elif name == "SWAP":
        return [operands[-1], *operands[1:-1], operands[0]]
    elif name == "BINARY_SUBSCR" or step.argrepr == ITEM:
        return [(*operands[0], ITEM)] if type(operands[0]) is tuple else []
    elif name == "BUILD_STRING" or (name == "BINARY_OP" and step.argrepr == "+"):
        start = Prefix(operands[0]) if type(operands[0]) is str else operands[0]
        return [start] if type(start) is Prefix else []
    elif name == "UNARY_NEGATIVE" and type(operands[0]) is _Integer:
        return [_Integer(operands[0].line, -operands[0].sign)]
    elif name in _STORES:
        method = "__setattr__" if name.endswith("ATTR") else "__setitem__"
        line.writes.append(Use(method, operands[-1 - _STORES[name]]))
    elif name == "BINARY_OP" and step.argrepr.endswith("="):
        # A list and an array have the first method, and a dict and a set the second.
        line.writes += [Use("__iadd__", operands[0]), Use("__ior__", operands[0])]
    return []


def _extended(owner: Any, name: str, line: Line) -> Path | None:
    """The path of an attribute. A global is then guarded along that path alone."""
    if type(owner) is not tuple:
        return None
    if owner in line.globals:
        line.globals[line.globals.index(owner)] = (*owner, name)
    return (*owner, name)


def _lookup(function: str, line: Line) -> Use | None:
    if function not in _TAKE_A_NAME and function not in _READ_ANY_ATTRIBUTE:
        return None
    line.lookups.append(Use(function))
    if function in ("setattr", "delattr"):
        line.writes.append(line.lookups[-1])
    return line.lookups[-1]


def _called(function: Any, args: tuple[Any, ...], line: Line, code: CodeType) -> Any:
    name = function[-1] if type(function) is tuple else getattr(function, "function", None)
    if name == "__getattribute__" and type(function) is Use:
        function.argument = next((x for x in args if type(x) in (str, Prefix)), None)
    elif name in CHANGING_METHODS and type(function) is Use:
        function.argument = args[0]
    elif name in _TAKE_A_NAME and type(function) is Use:
        function.owner, function.argument = args[:2]
        if name == "vars":
            return _extended(args[0], "__dict__", line)
        if name in ("getattr", "hasattr") and type(args[1]) is str:
            _extended(args[0], args[1], line)
    elif name == "roll":
        for x in [x for x in args if type(x) is _Integer][:1]:
            x.line.roll_sign = x.sign
    elif name in ("id", "is_", "is_not"):
        line.compared.append(args[:2])
    elif name in ("int", "item"):
        return _Integer(line, 1)
    return code.co_varnames[:1] if name == "super" and code.co_argcount else None


def objects_at(path: Any, frame: FrameType) -> list[Any] | None:
    """The objects that a path may stand for now, or None if only running code could tell."""
    scopes = (frame.f_locals, frame.f_globals, frame.f_builtins) if type(path) is tuple else ()
    found = [scope[path[0]] for scope in scopes if path[0] in scope][:1]
    if not found:
        return None
    try:
        for step in path[1:]:
            found = [part for x in found for part in _parts(x, step)]
    except LookupError:
        return None
    return found


def _parts(x: Any, step: str) -> Iterable[Any]:
    kind = type(x)
    if issubclass(kind, Tensor) or purity.is_array(x):
        return [x]  # or a view of it
    if step == "__dict__":
        return [vars(x)]
    if step == ITEM:
        items = x._modules if issubclass(kind, nn.Module) else x
        if not issubclass(type(items), dict | list | tuple):
            raise LookupError
        return dict.values(items) if issubclass(type(items), dict) else items
    if issubclass(kind, nn.Module):
        for holder in (x._parameters, x._buffers, x._modules):
            if step in holder:
                return [holder[step]]
    value = inspect.getattr_static(x, step, property())
    if inspect.ismemberdescriptor(value):
        return [getattr(x, step, None)]
    if hasattr(type(value), "__get__") and not inspect.isfunction(value):
        raise LookupError
    return [value]
