"""Reads from a function's bytecode what each of its lines may look up, and what it may change.

It follows the operands on Python's stack. Instructions differ among Python's versions. One that is
not listed here leaves unknown operands, which is always safe.
"""

import collections
import dis
import functools
import itertools
import re
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

Path = tuple[str, ...]  # an operand that is spelled as a variable, followed by attributes and items
ITEM = "[]"  # in a path: any item of a container

CHANGE_THEIR_OBJECT = {
    *("append", "appendleft", "extend", "extendleft", "insert", "remove", "reverse", "rotate"),
    *("pop", "popleft", "popitem", "clear", "sort", "update", "setdefault", "move_to_end"),
    *("add", "discard", "difference_update", "intersection_update", "symmetric_difference_update"),
    *("fill", "put", "resize", "partition", "setflags", "cache_clear"),
    *("__setitem__", "__delitem__", "__setattr__", "__delattr__", "__iadd__", "__init__"),
}
# Functions, each with the method that does the same to its first argument.
CHANGE_AN_ARGUMENT = {
    **dict.fromkeys(("setattr", "delattr", "__setattr__", "__delattr__"), "__setattr__"),
    **dict.fromkeys(("setitem", "delitem", "iadd", "iconcat", "__setitem__"), "__setitem__"),
    **dict.fromkeys(("heappush", "heappop", "heappushpop", "heapreplace", "heapify"), "append"),
    **dict.fromkeys(("insort", "insort_left", "insort_right"), "append"),
    **dict.fromkeys(("copyto", "put", "putmask", "place", "fill_diagonal", "at"), "fill"),
}
# These reach the attribute of their first argument that the second names, or else any attribute.
TAKE_A_NAME = {"getattr", "hasattr", "getattr_static", "setattr", "delattr", "vars", "dir"}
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
    """A use of a function from the tables above. An argument is a path, a string or None."""

    function: str
    arguments: tuple[Any, Any] = None, None


@dataclass
class Line:
    names: set[str] = field(default_factory=set)  # attributes, and strings that may name one
    globals: list[Path] = field(default_factory=list)
    imports: set[tuple[str, int, Path]] = field(default_factory=set)  # name, level, `from` list
    uses: list[Use] = field(default_factory=list)
    # Each is a target, and a method that would change it if the target is of a built-in type.
    writes: list[tuple[Any, str]] = field(default_factory=list)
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
    """Whether it might, as by `type(n) is int`."""
    names = {path[0] for line in lines_of(code).values() for path in line.globals}
    return "SymInt" in code.co_names or names >= {"type", "int"}


def names_in(constant: Any) -> list[str]:
    """The attributes that its strings may name, also as "a.b" or in a format's "{0.b}"."""
    if isinstance(constant, tuple | frozenset):
        return [name for item in constant for name in names_in(item)]
    may_name = isinstance(constant, str) and _NAMING.search(constant)
    return re.findall(r"\w+", constant) if may_name else []


def _merged(stacks: list[list[Any]]) -> list[Any]:
    """The operands on which all the ways to an instruction agree."""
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
        return [_used(x, None if x in line.assigned else (x,), line) for x in variables]
    elif name in _ATTRIBUTES:
        line.writes += [(operands[-1], value)] * (value in CHANGE_THEIR_OBJECT)
        line.uses += [Use("vars", (operands[-1], None))] * (value == "__dict__")
        return [_used(value, _extended(operands[-1], value, line), line)]
    elif name in ("LOAD_CONST", "KW_NAMES"):
        constant = code.co_consts[step.arg or 0]
        line.writes += [(None, "fill")] * (type(constant) is tuple and "out" in constant)  # NumPy's
        return [constant] * (type(constant) is str)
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
        return [start] * (type(start) is Prefix)
    elif name == "UNARY_NEGATIVE" and type(operands[0]) is _Integer:
        return [_Integer(operands[0].line, -operands[0].sign)]
    elif name in _STORES:
        method = "__setattr__" if name.endswith("ATTR") else "__setitem__"
        line.writes.append((operands[-1 - _STORES[name]], method))
    elif name == "BINARY_OP" and step.argrepr.endswith("="):
        # A list and an array have the first method, and a dict and a set the second.
        line.writes += [(operands[0], "__iadd__"), (operands[0], "__ior__")]
    return []


def _extended(owner: Any, name: str, line: Line) -> Path | None:
    """The path of an attribute. A global is then guarded along that path alone."""
    if type(owner) is not tuple:
        return None
    if owner in line.globals:
        line.globals[line.globals.index(owner)] = (*owner, name)
    return (*owner, name)


def _used(name: str, path: Path | None, line: Line) -> Any:
    """Until a call shows its arguments, such a function might reach any object."""
    if name in TAKE_A_NAME or name in CHANGE_AN_ARGUMENT or name in _READ_ANY_ATTRIBUTE:
        line.uses.append(Use(name))
        return line.uses[-1]
    return path


def _called(function: Any, args: tuple[Any, ...], line: Line, code: CodeType) -> Any:
    name = function[-1] if type(function) is tuple else None
    if type(function) is Use and function.function == "__getattribute__":
        function.arguments = None, next((x for x in args if type(x) in (str, Prefix)), None)
    elif type(function) is Use and function.function not in _READ_ANY_ATTRIBUTE:
        function.arguments = args[0], args[1]
        if function.function == "vars":
            return _extended(args[0], "__dict__", line)
        if function.function in ("getattr", "hasattr") and type(args[1]) is str:
            _extended(args[0], args[1], line)
    elif name == "roll":
        for x in [x for x in args if type(x) is _Integer][:1]:
            x.line.roll_sign = x.sign
    elif name in ("int", "item"):
        return _Integer(line, 1)
    return code.co_varnames[:1] if name == "super" and code.co_argcount else None
