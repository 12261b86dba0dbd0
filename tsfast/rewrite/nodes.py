"""Reads the nodes of a captured graph by what they do, whichever way the code spelled it."""

import bisect
import functools
import inspect
import math
import re
import string
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.reference.precision import HALVES
from tsfast.rewrite.spelling import PARAMETERS, RECURRENT, SYNONYMS, named_arguments
from tsfast.rewrite.values import Value, hint, is_random, observe

Axes = tuple[int, ...]

_PERMUTATIONS = ("permute", "transpose", "movedim", "mT", "T", "t", "contiguous")
_CASTS = ("to", "type", "type_as", "float", "half", "bfloat16")
_SPLITS = ("unbind", "chunk", "split", "tensor_split")
_RESHAPES = ("squeeze", "unsqueeze", "reshape", "flatten", "unflatten")
ACTIVATIONS = ("relu", "gelu", "silu", "tanh", "sigmoid", "leaky_relu", "elu")
_VIEWS = (*_SPLITS, *_RESHAPES, "getitem", "select", "narrow")


def op(node: Any) -> str:
    """The name of one of torch's own operations; empty for anything else."""
    if not isinstance(node, Node) or node.op not in ("call_method", "call_function"):
        return ""
    target: Any = node.args[1] if node.target is getattr else node.target
    if isinstance(target, str):
        return SYNONYMS.get(target, target)
    home = getattr(target, "__module__", None) or "torch"  # a method written in C has none
    is_known = home.partition(".")[0] in ("torch", "_operator", "builtins", "math")
    name = target.__name__ if is_known and inspect.isroutine(target) else ""
    return SYNONYMS.get(name, name)


def is_known(node: Node) -> bool:
    """Whether it is torch's or ours, and so takes any layout and has no hidden effect."""
    return bool(op(node)) or (getattr(node.target, "__module__", None) or "").startswith("tsfast.")


def arguments(node: Any, *names: str) -> dict[str, Any]:
    """All the arguments of a call by name, if `spelling` knows it and it has one of any `names`."""
    name = op(node)
    fits = name in names if names else name
    return (named_arguments(name, node.args, node.kwargs) or {}) if fits else {}


def first(node: Node) -> Any:
    return node.args[0] if node.args else node.kwargs.get("input")


def among(args: Any) -> list[Node]:
    """The nodes in nested arguments."""
    found: list[Node] = []
    map_arg(args, found.append)
    return found


def value(node: Any) -> Any:
    """What the capture saw: a `Value` for a tensor. A constant is its own."""
    return node.meta.get("value") if isinstance(node, Node) else node


def result_meta(node: Node) -> dict[str, Any]:
    """The `meta` for another call with the same result."""
    return {key: x for key, x in node.meta.items() if key not in ("axes", "cut")}


def is_tensor(node: Any) -> bool:
    return isinstance(value(node), Value)


def is_number(node: Any) -> bool:
    return isinstance(value(node), int | float | torch.SymInt | torch.SymFloat)


def is_size(node: Any) -> bool:
    return is_number(node) or isinstance(value(node), torch.Size)


def shape(node: Any) -> tuple[Any, ...]:
    """Under `torch.compile` its sizes may be symbolic: compare them by `same_sizes`."""
    return value(node).shape


def sizes(node: Any) -> tuple[int, ...]:
    return value(node).sizes


def count(node: Any) -> int:
    return value(node).count


def rank(node: Any) -> int:
    return len(shape(node))


def dtype(node: Any) -> torch.dtype:
    return value(node).dtype


def tensors(node: Node) -> list[Value]:
    """The node's tensor, or those in its tuple."""
    parts = value(node) if isinstance(value(node), tuple) else [value(node)]
    return [x for x in parts if isinstance(x, Value)]


def is_half(node: Node) -> bool:
    return any(x.dtype in HALVES for x in tensors(node))


def is_cast(node: Any) -> bool:
    """Whether it gives its first argument in a floating-point dtype, and changes nothing else."""
    if op(node) not in _CASTS or not is_tensor(node) or "memory_format" in node.kwargs:
        return False
    old, new = value(first(node)), value(node)
    is_real = old.dtype.is_floating_point and new.dtype.is_floating_point
    return is_real and old.device == new.device and (old.dtype != new.dtype or is_view(node))


def same_sizes(a: Sequence[Any], b: Sequence[Any]) -> bool:
    """Whether they are equal at every call that the graph serves."""
    return [str(size) for size in a] == [str(size) for size in b]


def same_shape(a: Any, b: Any) -> bool:
    return is_tensor(a) and is_tensor(b) and same_sizes(shape(a), shape(b))


def has_equal_operands(node: Any) -> bool:
    """Whether it is a call that broadcasts none of its arguments."""
    return bool(op(node)) and all(same_shape(x, node) for x in node.args)


def is_view(node: Node) -> bool:
    sources = [part for x in node.all_input_nodes for part in tensors(x)]
    return is_tensor(node) and any(x.memory == value(node).memory for x in sources)


def is_transposed(node: Node, axis: int = -1) -> bool:
    """Whether the axis is not the innermost in memory."""
    return sizes(node)[axis] > 1 and value(node).strides[axis] > 1


def described(steps: Sequence[Node], *others: Any) -> str:
    """The same text for the same calls, and other values with nodes in them, in another layer."""
    names: dict[Node, str] = {}

    def name(node: Node) -> Any:
        x = value(node)
        facts = (x.sizes, x.order, x.dtype, x.device, x.requires_grad) if is_tensor(node) else None
        return names.setdefault(node, f"{len(names)} {hint(x) if is_size(node) else facts}")

    calls = [(x, str(x.target), x.args, x.kwargs) for x in steps]
    return repr(map_arg((calls, others), name))


def zeros_for(node: Node, symbolic: bool = False) -> Any:
    """A value of the node's kind, on which to try a call."""
    like = value(node)
    if is_tensor(node):
        return like.empty(symbolic).zero_().requires_grad_(like.requires_grad)
    if symbolic:
        return like
    return torch.Size(map(hint, like)) if isinstance(like, torch.Size) else hint(like)


def function(node: Node) -> Any:
    """What the node calls. A method takes its tensor first."""
    return getattr(Tensor, str(node.target)) if node.op == "call_method" else node.target


def called(node: Node, *args: Any, **kwargs: Any) -> Any:
    """The node's call on these arguments, which may have any layout."""
    if node.op == "call_method":
        reshapes = op(node) == "reshape" and not any(type(x) is torch.dtype for x in args)
        name = str(node.target).replace("view", "reshape") if reshapes else str(node.target)
        return getattr(args[0], name)(*args[1:], **kwargs)
    return node.target(*args, **kwargs)  # type: ignore[operator]


def evaluate(node: Node, results: dict[Node, Any]) -> dict[str, Any]:
    """Runs the node on the `results` of its inputs, and adds its own. Returns its new `meta`."""
    operands = {x: results[x] for x in node.all_input_nodes if is_tensor(x)}
    args, kwargs = map_arg((node.args, node.kwargs), results.__getitem__)
    call = functools.partial(called, node, *args, **kwargs)
    results[node], meta = observe(op(node), call, operands)
    return node.meta | meta


def identity(count: int) -> Axes:
    return tuple(range(count))


def compose(inner: Axes, outer: Axes) -> Axes:
    """`x.permute(inner).permute(outer)` as one permutation."""
    return tuple(inner[axis] for axis in outer)


def inverse(axes: Axes) -> Axes:
    return tuple(axes.index(axis) for axis in range(len(axes)))


def permuted(x: Tensor, axes: Axes) -> Tensor:
    """For the rules' replacements: `x.permute(axes)`, at no cost where that changes nothing."""
    return x if axes == tuple(range(len(axes))) else x.permute(axes)


def permutation(node: Any) -> Axes | None:
    """How the node orders its input's axes, if that and its layout are all that it changes."""
    if op(node) not in _PERMUTATIONS or not is_tensor(node):
        return None
    if node.all_input_nodes != [first(node)]:
        return None
    if "axes" not in node.meta:
        axes = identity(rank(node))
        probe = torch.empty_strided([1] * len(axes), axes, device="cpu")  # strides name its axes
        args, kwargs = map_arg((node.args, node.kwargs), lambda _: probe)
        moves = op(node) != "contiguous"
        node.meta["axes"] = called(node, *args, **kwargs).stride() if moves else axes
    return node.meta["axes"]


def indexed_axis(node: Any, name: str = "getitem") -> tuple[int, Any] | None:
    """The axis and the item of `x[:, …, item]`, where that is a constant position or slice."""
    if op(node) != name or not is_tensor(first(node)) or among(node.args[1]):
        return None
    index = node.args[1] if isinstance(node.args[1], tuple) else (node.args[1],)
    chosen = [i for i, item in enumerate(index) if item is not ... and item != slice(None)]
    if len(chosen) != 1 or type(index[chosen[0]]) not in (int, slice):
        return None
    skipped = rank(first(node)) - len(index) if ... in index[: chosen[0]] else 0
    return chosen[0] + skipped, index[chosen[0]]


def _on_dense_memory(call: Node) -> Any:
    """What a view, or a split, gives of a contiguous tensor without data."""
    whole = first(call)
    x = torch.empty(sizes(whole), dtype=dtype(whole), device="meta")
    args, kwargs = map_arg((call.args, call.kwargs), lambda a: x if a is whole else zeros_for(a))
    return called(call, *args, **kwargs)


def window(node: Any) -> tuple[Node, list[tuple[int | None, range]]] | None:
    """The tensor of which the node is a view, if no axes are merged or split.

    For each axis of that tensor: the node's axis that runs along it, and the positions it shows.
    """
    call = first(node) if op(node) == "getitem" and op(first(node)) in _SPLITS else node
    if op(call) not in _VIEWS or any(map(is_tensor, call.all_input_nodes[1:])):
        return None
    if not is_tensor(whole := first(call)) or not count(node) or dtype(node) != dtype(whole):
        return None
    if call is not node and "parts" not in call.meta:
        call.meta["parts"] = _on_dense_memory(call)
    y = _on_dense_memory(node) if call is node else call.meta["parts"][node.args[1]]
    axes = {y.stride(i): i for i, n in enumerate(y.shape) if n > 1}
    found, stride = [], count(whole)
    for size, symbol in zip(sizes(whole), shape(whole), strict=True):
        stride //= size
        axis = axes.pop(stride, None) if size > 1 else None
        start = y.storage_offset() // stride % size
        length = 1 if axis is None else shape(node)[axis]
        is_fixed = type(symbol) is int and type(length) is int
        if start + hint(length) > size or not (is_fixed or same_sizes([length], [symbol])):
            return None
        found.append((axis, range(start, start + hint(length))))
    return None if axes or y._base is None else (whole, found)


def piece(node: Any) -> tuple[Node, int, range] | None:
    """The tensor, the axis and the positions of a slice along one axis, or of a part of a split."""
    whole, parts = window(node) or (node, [])
    cut = [(i, part) for i, (_, part) in enumerate(parts) if len(part) < sizes(whole)[i]]
    return (whole, *cut[0]) if len(cut) == 1 and rank(whole) == rank(node) else None


def dropout_rate(node: Any) -> Any:
    """The rate of an elementwise dropout, as a number or a node; None for any other call."""
    if isinstance(node, Node) and "cut" in node.meta:  # see rules/unread.py
        return node.kwargs["p"]
    given = arguments(node, "dropout")
    if not given or given["inplace"] or not is_number(given["p"]):
        return None
    return given["p"] if given["training"] else 0.0


def activation(node: Any) -> str | None:
    """Its name in `ops.activation_dropout`, which has torch's default options."""
    given = arguments(node, *ACTIVATIONS)
    if given.get("approximate") == "tanh":
        return "gelu_tanh"
    return op(node) if given and given == PARAMETERS[op(node)] | {"input": first(node)} else None


def attention_sizes(node: Node) -> tuple[int, int, int, int] | None:
    """The heads of all samples, their queries, keys and size, in a call of torch's attention."""
    given = arguments(node)
    if "num_heads" in given:
        (queries, *batch, width), heads = sizes(given["query"]), given["num_heads"]
        return math.prod(batch) * heads, queries, sizes(given["key"])[0], width // heads
    if "query" in given:
        (*batch, queries, _), (*_, keys, size) = sizes(node), sizes(given["key"])
        return math.prod(batch), queries, keys, size
    return None


def may_draw(node: Node) -> bool:
    """Whether the call may take numbers from a generator."""
    name, given = op(node), arguments(node)
    if not name:  # a replacement tells; any other function might
        return node.op == "call_function" and node.meta.get("draws", True)
    if given and (name == "dropout" or "dropout_p" in given):
        return bool(given.get("p", given.get("dropout_p")) and given.get("training", True))
    return is_random(name) or name in RECURRENT or "dropout" in name or "attention" in name


class Einsum(NamedTuple):
    operands: list[Any]
    terms: list[str]  # the letters of each operand
    result: str


def read_einsum(node: Node) -> Einsum | None:
    """An einsum of several tensors, or a matmul whose factors have at least two axes."""
    factors = list(arguments(node, "matmul").values())
    if factors and min(map(rank, factors)) >= 2:
        batch = string.ascii_uppercase[: rank(node) - 2]
        left, right = (batch[rank(node) - rank(x) :] for x in factors)
        return Einsum(factors, [left + "xz", right + "zy"], batch + "xy")
    if op(node) != "einsum" or not isinstance(equation := node.args[0], str):
        return None
    operands = node.args[1] if isinstance(node.args[1], list | tuple) else node.args[1:]
    found = re.fullmatch(r"(\w+(?:,\w+)+)->(\w+)", equation.replace(" ", ""))
    return Einsum(list(operands), found[1].split(","), found[2]) if found else None


def summed_axes(node: Node) -> tuple[list[int], bool] | None:
    """The axes of a sum or a mean, and whether it keeps them."""
    given = arguments(node, "sum", "mean")
    if not given or given["dtype"] is not None or not rank(given["input"]):
        return None
    if not given["dim"] or not all(type(axis) is int for axis in given["dim"]):
        return None
    return [axis % rank(given["input"]) for axis in given["dim"]], given["keepdim"]


def upstream(ends: Sequence[Node], stops: Callable[[Node], bool]) -> list[Node]:
    """The ends and all that they are computed from, short of where it `stops`, in order."""
    found, waiting = set[Node](), list(ends)
    while waiting:
        node = waiting.pop()
        if node not in found and not stops(node):
            found.add(node)
            waiting += node.all_input_nodes
    return sorted(found)


def only_for(ends: Sequence[Node], admits: Callable[[Node], Any]) -> Iterator[Node]:
    """The ends, and the nodes that it `admits` and that only those need. The latest come first."""
    found, waiting = set[Node](), sorted(ends)
    while waiting:
        node = waiting.pop()
        if node not in found and (node in ends or (found.issuperset(node.users) and admits(node))):
            found.add(node)
            yield node
            for source in node.all_input_nodes:
                bisect.insort(waiting, source)
