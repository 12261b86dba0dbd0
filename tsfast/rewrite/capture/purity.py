"""Which Python objects a graph can rely on. Code in C cannot be traced, so it is listed here."""

import collections
import dataclasses
import decimal
import fractions
import functools
import inspect
import operator
import re
import types
from typing import Any

import numpy as np
import torch
from torch import nn

from tsfast.backends.selection import Unproven
from tsfast.rewrite.capture.refusal import Uncapturable

# Their code only forwards tensors to torch, or keeps books that no result depends on.
_UNWATCHED = re.compile(
    r"torch\.(nn\.functional|overrides|functional|_tensor|_jit_internal|_VF|_ops|_library\..*)"
    r"|torch\.(autograd\.(grad_mode|function)|amp\..*|utils\._contextlib|_functorch\.utils)"
    r"|torch\.(_dynamo\..*|_compile|_utils_internal|compiler)"
    r"|tsfast\.rewrite\.(acceleration|checkpoints|dispatch|graph_cache|masks|capture\..*)"
    r"|tsfast\.(host|integrations\.scripts)\..*|sitecustomize"
    r"|tsfast\.ops\.core\.(checks|planned|primitive|opaque)"
    r"|typing|enum|numpy\.(?!random|lib\._npyio).*"
)
# Nothing that runs within these is watched, whoever wrote it: a log handler, or an imported file.
_HARMLESS = re.compile(
    r"logging|(_py_)?warnings|inspect|(_frozen_)?importlib.*|torch\.autograd\.profiler"
)
_PURE_HOMES = re.compile(
    r"builtins|c?math|itertools|_?(operator|functools|collections|typing|weakref|warnings)|types"
    r"|re|_sre|_abc|_bisect|_heapq|_string|_contextvars|scipy\.fft\._pocketfft.*"
    r"|numpy(\.(dtypes|linalg|fft|_?core\.(multiarray|_multiarray_umath)))?"
    r"|torch\._C\._(nn|fft|linalg|special)"
)
_IMPURE_NAMES = re.compile(
    "print|input|open|exec|eval|breakpoint|globals|__import__|fromfile|load(txt)?|save.*|memmap"
    "|Generator|from_file|from_dlpack|frombuffer"
)
_CHANGE_AN_ARGUMENT = re.compile(
    "(set|del)item|iadd|iconcat|heap.*|insort.*|copyto|put|putmask|place|fill_diagonal"
)
_TORCH_BOOKKEEPING = "_FunctionBase", "_log_api_usage_once", "_disabled_torch_function_impl"
_TORCH_QUESTIONS = re.compile("_?(is|are|has|get|len)_.*|_VariableFunctionsClass|.*Tensor(Base)?")
_SETTINGS = re.compile(
    "get_num_(interop_)?threads|is_anomaly_.*"
    "|_get_(deterministic.*|float32_matmul_precision|.*tf32|.*(dnn|sdp)_enabled)"
)

_VALUES = (
    *(type(None), bool, int, float, complex, str, bytes, range, slice, decimal.Decimal),
    *(types.EllipsisType, torch.Size, torch.dtype, torch.device, torch.layout, torch.memory_format),
    *(fractions.Fraction, Unproven),
)
_NUMPYS_VALUES = np.generic, np.dtype
_INERT = (
    *(re.Pattern, torch.finfo, torch.iinfo, operator.itemgetter, types.CodeType),
    *(types.NotImplementedType, types.UnionType, types.GenericAlias, types.GetSetDescriptorType),
    *(types.MethodDescriptorType, types.WrapperDescriptorType, types.ClassMethodDescriptorType),
    type(vars(collections.namedtuple("Pair", "a b"))["a"]),  # the field of a named tuple
    *(dataclasses.Field, types.MemberDescriptorType, object),
)
# Written in C, but all that an instance holds is in its items and attributes.
_TRANSPARENT = (
    *(object, dict, list, tuple, int, float, str, collections.OrderedDict, collections.defaultdict),
    *(types.SimpleNamespace, types.MappingProxyType),
)
_WRITTEN_IN_C = types.MethodDescriptorType, types.WrapperDescriptorType


def is_value(x: Any) -> bool:
    """Whether x is immutable, and any equal object could stand in for it."""
    kind = type(x)
    return kind in _VALUES or (issubclass(kind, _NUMPYS_VALUES) and kind is not np.void)


def is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray)


def is_inert(x: Any) -> bool:
    """Whether x needs no guard, as it cannot change or no result depends on it."""
    kind = type(x)
    is_bookkeeping = is_unwatched(kind.__module__) and not (isinstance(x, type) or is_numpys(kind))
    return is_value(x) or kind in _INERT or is_bookkeeping


def is_torchs_class(x: Any) -> bool:
    return isinstance(x, type) and x.__module__.partition(".")[0] == "torch"


def is_dropout_unpatched() -> bool:
    """Whether `nn.Dropout` runs torch's code. A program may patch it before importing tsfast."""
    is_own = getattr(nn.Dropout.forward, "__globals__", None) is nn.modules.dropout.__dict__
    return is_own and getattr(nn.functional.dropout, "__globals__", None) is nn.functional.__dict__


def is_numpys(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "numpy"


@functools.lru_cache(4096)
def is_unwatched(module_name: str) -> bool:
    return bool(_UNWATCHED.fullmatch(str(module_name)))


@functools.lru_cache(4096)
def is_harmless(module_name: str) -> bool:
    return bool(_HARMLESS.fullmatch(str(module_name)))


def is_written_in_c(kind: type) -> bool:
    own = vars(kind)
    if isinstance(own.get("__new__"), types.BuiltinFunctionType):
        return True
    return any(isinstance(x, _WRITTEN_IN_C) and x.__objclass__ is kind for x in own.values())


@functools.lru_cache(4096)
def is_opaque(kind: type) -> bool:
    """Whether its instances may hold state that cannot be read, as a file does."""
    is_known = kind in _TRANSPARENT or issubclass(kind, BaseException)
    return is_written_in_c(kind) and not is_known and kind.__module__ != "typing"


@functools.lru_cache(4096)
def slot_names(kind: type) -> list[str]:
    declared = [vars(base) for base in kind.__mro__ if "__slots__" in vars(base)]
    return [key for own in declared for key in own if inspect.ismemberdescriptor(own[key])]


def is_plain(kind: type) -> bool:
    """Whether an instance keeps all its state in its `__dict__`."""
    bases = [base for base in kind.__mro__[:-1] if base.__module__ != "typing"]
    return not any(map(is_written_in_c, bases)) and not slot_names(kind)


def is_bound(function: Any) -> bool:
    """Whether a built-in function is the method of some object."""
    owner = function.__self__
    is_capsule = type(owner).__name__.lower().startswith(("pycapsule", "pybind11"))
    return not (owner is None or is_capsule or isinstance(owner, types.ModuleType))


def changes_an_argument(function: Any) -> bool:
    return bool(_CHANGE_AN_ARGUMENT.fullmatch(getattr(function, "__name__", "")))


def reads_a_setting(function: Any) -> bool:
    """Whether it gives one of torch's global switches that a call's signature leaves out."""
    is_torchs = function.__module__ in ("torch", "torch._C")
    return is_torchs and bool(_SETTINGS.fullmatch(function.__name__))


def check_pure(x: Any, label: str) -> None:
    """Raises unless x, which is written in C, reads and changes nothing but its arguments.

    torch's operators count as pure, since the tracer sees their calls.
    """
    home, name = getattr(x, "__module__", None), getattr(x, "__name__", "")
    if not callable(x) or _IMPURE_NAMES.fullmatch(name):
        is_pure = False
    elif home in ("torch", "torch._C", "torch._C._functorch"):
        is_operator = getattr(x, "__qualname__", "").startswith("_VariableFunctionsClass")
        is_known = x in _VALUES or x in _INERT or name in _TORCH_BOOKKEEPING
        is_pure = is_operator or is_known or bool(_TORCH_QUESTIONS.fullmatch(name))
    else:
        is_pure = bool(_PURE_HOMES.fullmatch(str(home))) or type(x).__name__ == "ufunc"
    if not is_pure:
        raise Uncapturable(f"it uses `{label}`, whose effects a graph would not repeat")
