"""Reads from a function's bytecode what each of its lines may look up, and what it may change."""

import collections
import dis
import functools
import itertools
import re
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

ITEM = "[]"  # in a path: any item of a container

CHANGE_THEIR_OBJECT = {
    *("append", "appendleft", "extend", "extendleft", "insert", "remove", "reverse", "rotate"),
    *("pop", "popleft", "popitem", "clear", "sort", "update", "setdefault", "move_to_end"),
    *("add", "discard", "difference_update", "intersection_update", "symmetric_difference_update"),
    *("fill", "put", "resize", "partition", "setflags", "cache_clear"),
    *("__setitem__", "__delitem__", "__setattr__", "__delattr__", "__iadd__", "__init__"),
}
# Functions, each with the method that does the same to its first argument.
_CHANGE_AN_ARGUMENT = {
    **dict.fromkeys(("setattr", "delattr", "__setattr__", "__delattr__"), "__setattr__"),
    **dict.fromkeys(("setitem", "delitem", "iadd", "iconcat", "__setitem__"), "__setitem__"),
    **dict.fromkeys(("heappush", "heappop", "heappushpop", "heapreplace", "heapify"), "append"),
    **dict.fromkeys(("insort", "insort_left", "insort_right"), "append"),
    **dict.fromkeys(("copyto", "put", "putmask", "place", "fill_diagonal", "at"), "fill"),
}
_TAKE_A_NAME = {"getattr", "hasattr", "getattr_static"}
_READ_ALL_ATTRIBUTES = {"dir", "__dict__", "__reduce_ex__", "__getstate__"}
_READ_ALL_ATTRIBUTES |= {"attrgetter", "methodcaller", "__getattribute__", "__match_args__"}
_STORES = {"STORE_ATTR": 0, "DELETE_ATTR": 0, "STORE_SUBSCR": 1, "DELETE_SUBSCR": 1}
_STORES |= {"STORE_SLICE": 2}  # each with the number of operands above its target
_PUSH_NOTHING = (
    *("POP_", "STORE_", "DELETE_", "JUMP", "NOP", "EXTENDED_ARG", "NOT_TAKEN"),
    *("LIST_", "SET_ADD", "SET_UPDATE", "MAP_ADD", "DICT_", "END_FOR"),
)
_NEVER_GO_ON = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE", "RERAISE")
_PLAIN_STEPS = (
    *("LOAD_FAST", "LOAD_DEREF", "PRECALL", "CALL", "BINARY_SUBSCR", "PUSH_NULL", "TO_BOOL"),
    *("EXTENDED_ARG", "NOT_TAKEN", "JUMP", "NOP"),
)
_EMPTINESS_TEST = re.compile(
    "(len|numel|nelement|shape 0|size 0)( 0 (==|!=|>))? if( None RETURN_VALUE)*"
)
_EMPTY_SLOT: Any = object()  # beside a function on the stack


class Path(NamedTuple):
    """An operand that a line spells as a variable, followed by attributes and items."""

    variable: str
    steps: tuple[str, ...] = ()

    @property
    def last(self) -> str:
        return self.steps[-1] if self.steps else self.variable


class Write(NamedTuple):
    """A call of `method`, which changes `target` if it is one of a built-in type."""

    target: Path | None  # None if it is computed
    method: str


class _Integer(NamedTuple):
    """The result of `int(...)` or `.item()` on that line, perhaps negated."""

    line: "Line"
    sign: int


class Lookup(NamedTuple):
    """The read of an attribute whose name is no literal."""

    owner: Path | None
    name: Path | None
    prefix: str = ""  # a literal with which the name begins


class _Prefix(NamedTuple):
    """A string of which only the beginning is known."""

    text: str


@dataclass
class Line:
    names: set[str] = field(default_factory=set)  # attributes, and strings that may name one
    globals: set[tuple[str, ...]] = field(default_factory=set)  # each with the attributes after it
    imports: set[tuple[str, int, tuple[str, ...]]] = field(
        default_factory=set
    )  # with a `from` list
    lookups: list[Lookup] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    assigned: set[str] = field(default_factory=set)  # local variables, and those of closures
    writes_global: bool = False
    tests_emptiness: bool = False  # it is `if len(x) == 0`, or the like, and nothing more
    roll_sign: int = 0  # 1 or -1 if it reads one `int(...)`, and gives it straight to `roll`


@functools.lru_cache(8192)
def lines_of(code: CodeType) -> dict[int, Line]:
    lines: dict[int, Line] = collections.defaultdict(Line)
    steps, number = list(dis.get_instructions(code)), code.co_firstlineno
    operands, by_line = _Operands(code), collections.defaultdict(list)
    imported = set[str]()  # local variables that hold a Python module. They count as globals
    for i, step in enumerate(steps):
        number = (step.positions and step.positions.lineno) or number
        line, name = lines[number], step.argval
        operands.follow(step, line)
        by_line[number].append(step)
        is_imported = step.opname.startswith("LOAD_FAST") and name in imported
        if is_imported or step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            line.globals.add((name, *_attributes_of(steps, i)))
        elif step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            line.writes_global = True
        elif step.opname == "IMPORT_NAME":
            level, listed, after = steps[i - 2].argval, steps[i - 1].argval, steps[i + 1]
            if not listed and after.opname == "STORE_FAST":
                imported.add(after.argval)
            line.imports.add((name, level, listed or ("*",) * (after.opname != "STORE_FAST")))
        elif step.opcode in dis.hasname or step.opname == "LOAD_CONST":
            line.names.update(_strings(name))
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
        elif step.opname.startswith(("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")):
            words.append(step.argval)
        elif not step.opname.startswith(_PLAIN_STEPS) and step.argrepr != ITEM:
            words.append(step.opname)
    return " ".join(words)


@functools.lru_cache(8192)
def catches_errors(code: CodeType) -> bool:
    names = [step.opname for step in dis.get_instructions(code)]
    bare = ("PUSH_EXC_INFO", "POP_TOP") in itertools.pairwise(names)
    return bare or "CHECK_EXC_MATCH" in names or "suppress" in code.co_names


def _strings(constant: Any) -> list[str]:
    if isinstance(constant, tuple | frozenset):
        return [text for item in constant for text in _strings(item)]
    return [constant] if isinstance(constant, str) and constant.isidentifier() else []


def _attributes_of(steps: list[dis.Instruction], i: int) -> list[str]:
    """Those that are read from the variable of step i in a chain, also by `getattr(x, "name")`."""
    chain = [*itertools.takewhile(_is_attribute, itertools.islice(steps, i + 1, None))]
    names = [step.argval for step in chain if step.opname != "EXTENDED_ARG"]
    literal, after = (*steps[i + 1 + len(chain) :][:2], steps[i], steps[i])[:2]
    is_whole = after.opname in ("PRECALL", "CALL") or after.opname.startswith("LOAD_CONST")
    is_named = (
        steps[i - 1].argval in [*_TAKE_A_NAME] and literal.opname == "LOAD_CONST" and is_whole
    )
    return [*names, literal.argval] if is_named else names


def _is_attribute(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_ATTR", "LOAD_METHOD", "EXTENDED_ARG") and not step.is_jump_target


def _unread(operands: list[Any]) -> list[Any]:
    """An integer that is copied, as by `:=`, may go anywhere."""
    return [None if type(x) is _Integer else x for x in operands]


def _as_path(operand: Any) -> Path | None:
    return operand if type(operand) is Path else None


def _extended(operand: Any, step: str) -> Path | None:
    path = _as_path(operand)
    return path and Path(path.variable, (*path.steps, step))


class _Operands:
    """Follows Python's stack. An operand is a `Path`, a literal string, or None if it is unknown.

    Instructions differ among Python's versions. One that is not listed here leaves unknown
    operands, which is always safe.
    """

    def __init__(self, code: CodeType) -> None:
        self._self = Path(code.co_varnames[0]) if code.co_argcount else None
        self._constants = code.co_consts
        self._stack: list[Any] | None = []  # None after a jump
        self._arriving: dict[int, list[Any]] = {}  # the stacks of forward jumps, by their target

    def follow(self, step: dis.Instruction, line: Line) -> None:
        self._stack = stack = self._merged(self._arriving.pop(step.offset, None))
        if step.opcode in dis.hasjrel and step.argval > step.offset:
            change = dis.stack_effect(step.opcode, step.arg, jump=True)
            jumped = [*stack, *[None] * change][: len(stack) + change]
            self._stack = jumped
            self._arriving[step.argval] = self._merged(self._arriving.get(step.argval))
            self._stack = stack
        self._execute(step, line, dis.stack_effect(step.opcode, step.arg, jump=False))
        if step.opname.startswith(_NEVER_GO_ON):
            self._stack = None

    def _merged(self, other: list[Any] | None) -> list[Any]:
        if self._stack is None or other is None:
            return self._stack or other or []
        pairs = zip(reversed(self._stack), reversed(other), strict=False)
        return [a if a == b else None for a, b in pairs][::-1]

    def _pop(self, count: int) -> list[Any]:
        stack = self._stack or []
        return [stack.pop() if stack else None for _ in range(count)][::-1]

    def _push(self, *operands: Any) -> None:
        assert self._stack is not None
        self._stack.extend(operands)

    def _execute(self, step: dis.Instruction, line: Line, change: int) -> None:
        name, value = step.opname, step.argval
        if name.startswith(("STORE_FAST", "STORE_DEREF")):
            variables = value if type(value) is tuple else (value,)
            line.assigned.update(variables)
            self._pop(len(variables) - ("LOAD" in name))
            self._push(*[None] * ("LOAD" in name))
        elif name.startswith(("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME")):
            variables = value if type(value) is tuple else (value,)
            self._push(*[_EMPTY_SLOT] * (change - len(variables)))
            self._push(*[None if x in line.assigned else Path(x) for x in variables])
            self._note_name(variables[-1], None, line)
        elif name in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
            taken = 3 if name == "LOAD_SUPER_ATTR" else 1
            owner = self._pop(taken)[-1]
            self._push(_extended(owner, value), *[_EMPTY_SLOT] * (change + taken - 1))
            self._note_name(value, _as_path(owner), line)
            if value in CHANGE_THEIR_OBJECT:
                line.writes.append(Write(_as_path(owner), value))
        elif name in ("LOAD_CONST", "KW_NAMES"):
            constant = self._constants[step.arg or 0]
            self._push(*[constant if type(constant) is str else None] * change)
            if type(constant) is tuple and "out" in constant:
                line.writes.append(Write(None, "fill"))  # perhaps NumPy's keyword
        elif name in ("CALL", "CALL_KW"):
            self._pop(name == "CALL_KW")
            self._call(self._pop(2 + (step.arg or 0)), line)
        elif name in ("COPY", "SWAP"):
            top = self._pop(value)
            self._push(
                *(
                    [*_unread(top), *_unread(top[:1])]
                    if name == "COPY"
                    else [top[-1], *top[1:-1], top[0]]
                )
            )
        elif name == "BINARY_SUBSCR" or step.argrepr == ITEM:
            self._push(_extended(self._pop(2)[0], ITEM))
        elif name == "BUILD_STRING" or (name == "BINARY_OP" and step.argrepr == "+"):
            start = self._pop(1 - change)[0]
            self._push(
                _Prefix(start) if type(start) is str else start if type(start) is _Prefix else None
            )
        elif name == "UNARY_NEGATIVE":
            (x,) = self._pop(1)
            self._push(_Integer(x.line, -x.sign) if type(x) is _Integer else None)
        elif name == "PUSH_NULL":
            self._push(_EMPTY_SLOT)
        elif name != "PRECALL":  # `CALL` takes its part as well
            self._other(step, line, change)

    def _other(self, step: dis.Instruction, line: Line, change: int) -> None:
        name = step.opname
        if name.startswith(_PUSH_NOTHING):
            operands = self._pop(-change)
        elif change > 0 and name.startswith(("LOAD_", "BUILD_", "FOR_ITER")):
            operands = []
            self._push(*[None] * change)
        else:
            operands = self._pop(max(1, 1 - change))
            self._push(*[None] * max(1, 1 + change))
        if name in _STORES:
            method = "__setattr__" if name.endswith("ATTR") else "__setitem__"
            line.writes.append(Write(_as_path(operands[-1 - _STORES[name]]), method))
        elif name == "BINARY_OP" and step.argrepr.endswith("="):
            # A list and an array have the first method, and a dict and a set the second.
            line.writes += [Write(_as_path(operands[0]), x) for x in ("__iadd__", "__ior__")]

    def _note_name(self, name: str, owner: Path | None, line: Line) -> None:
        """Until a call of `getattr` shows its arguments, it might read anything."""
        if name in _READ_ALL_ATTRIBUTES:
            line.lookups.append(Lookup(owner if name == "__dict__" else None, None))
        elif name in _TAKE_A_NAME or name == "vars":
            line.lookups.append(Lookup(None, None))

    def _call(self, operands: list[Any], line: Line) -> None:
        function = _as_path(operands[1] if operands[0] is _EMPTY_SLOT else operands[0])
        name, args = function.last if function else "", [*operands[2:], None, None]
        first = _as_path(args[0])
        result: Any = None
        if name in (*_TAKE_A_NAME, "vars") and Lookup(None, None) in line.lookups:
            line.lookups.remove(Lookup(None, None))
            if name == "vars":
                line.lookups.append(Lookup(first, None))
                result = _extended(first, "__dict__")
            elif type(args[1]) is not str:
                prefix = args[1].text if type(args[1]) is _Prefix else ""
                line.lookups.append(Lookup(first, _as_path(args[1]), prefix))
        elif name == "__getattribute__" and type(args[0]) is str:
            line.lookups.remove(Lookup(None, None))
        elif name in ("int", "item"):
            result = _Integer(line, 1)
        elif name == "roll":
            for x in [x for x in args if type(x) is _Integer][:1]:
                x.line.roll_sign = x.sign
        elif name == "super":
            result = self._self
        elif name in _CHANGE_AN_ARGUMENT and first:
            line.writes.append(Write(first, _CHANGE_AN_ARGUMENT[name]))
        self._push(result)
