"""Reads the nodes of a captured graph by what they do, whichever way the code spelled it."""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

Axes = tuple[int, ...]

_SYNONYMS = {
    "truediv": "div",
    "true_divide": "div",
    "divide": "div",
    "multiply": "mul",
    "subtract": "sub",
    "bmm": "matmul",
    "concat": "cat",
    "concatenate": "cat",
    "swapaxes": "transpose",
    "swapdims": "transpose",
    "moveaxis": "movedim",
    "view": "reshape",
}
_NUMPY_NAMES = {"dim": "axis", "keepdim": "keepdims"}
AUGMENTED = {
    getattr(operator, f"i{name}"): getattr(operator, name)
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
} | {operator.iand: operator.and_, operator.ior: operator.or_, operator.ixor: operator.xor}


def op(node: Any) -> str:
    """The name of one of torch's own operations; empty for anything else."""
    if not isinstance(node, Node) or node.op not in ("call_method", "call_function"):
        return ""
    name: Any = node.args[1] if node.target is getattr else node.target
    if not isinstance(name, str):
        origin = (getattr(name, "__module__", None) or "").partition(".")[0]
        builtin = inspect.isroutine(name) and origin in ("torch", "_operator", "builtins", "math")
        name = name.__name__ if builtin else ""
    return _SYNONYMS.get(name, name)


def is_known(node: Node) -> bool:
    """Whether it is torch's or ours, and so takes any layout and has no hidden effect."""
    return bool(op(node)) or (getattr(node.target, "__module__", None) or "").startswith("tsfast.")


def argument(node: Node, position: int, name: str, default: Any = None) -> Any:
    if position < len(node.args):
        return node.args[position]
    return node.kwargs.get(name, node.kwargs.get(_NUMPY_NAMES.get(name, name), default))


def first(node: Node) -> Any:
    return argument(node, 0, "input")


def example(node: Any) -> Any:
    """The value that the capture saw, with no data; a constant is its own."""
    return node.meta.get("example_value") if isinstance(node, Node) else node


def evaluated(node: Node, value: Callable[[Node], Any]) -> Any:
    """What the node gives from these values of its arguments, in any layout and with no dropout."""
    given, options = map_arg((node.args, node.kwargs), value)
    if dropout_rate(node) is not None:
        return value(first(node))
    if node.op == "call_method":
        name = "reshape" if node.target == "view" else str(node.target)
        return getattr(given[0], name)(*given[1:], **options)
    still = {**options, "dropout_p": 0.0} if "dropout_p" in options else options
    return node.target(*given, **still)  # type: ignore[operator]


def is_tensor(node: Any) -> bool:
    return isinstance(node, Node) and isinstance(example(node), Tensor)


def is_number(node: Any) -> bool:
    return isinstance(example(node), int | float | torch.SymInt | torch.SymFloat)


def hint(size: Any) -> Any:
    """The present value of a size, without making the graph depend on it."""
    return (
        size.node.hint if isinstance(size, torch.SymInt | torch.SymFloat | torch.SymBool) else size
    )


def shape(node: Any) -> tuple[Any, ...]:
    return tuple(example(node).shape)


def rank(node: Any) -> int:
    return example(node).dim()


def same_sizes(a: Sequence[Any], b: Sequence[Any]) -> bool:
    """Whether they are equal at every call that the graph serves."""
    return [str(size) for size in a] == [str(size) for size in b]


def single(value: Any) -> Any:
    """The one item of an option that may be given as a list."""
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def only_user(node: Node) -> Any:
    return next(iter(node.users)) if len(node.users) == 1 else None


def memory_order(x: Tensor) -> Axes:
    """The axes from the outermost in memory to the innermost."""
    return tuple(sorted(range(x.dim()), key=lambda axis: -hint(x.stride(axis))))


def identity(count: int) -> Axes:
    return tuple(range(count))


def compose(inner: Axes, outer: Axes) -> Axes:
    """`x.permute(inner).permute(outer)` as one permutation."""
    return tuple(inner[axis] for axis in outer)


def inverse(axes: Axes) -> Axes:
    return tuple(axes.index(axis) for axis in range(len(axes)))


def permutation(node: Any) -> Axes | None:
    """How the node orders its input's axes, if that and its layout are all that it changes."""
    name = op(node)
    if name not in ("permute", "transpose", "movedim", "mT", "T", "t", "contiguous"):
        return None
    if not is_tensor(node) or node.all_input_nodes != [first(node)]:
        return None
    probe = torch.empty([*range(2, 2 + rank(node))], device="meta")
    return tuple(size - 2 for size in evaluated(node, lambda _: probe).shape)


def source(node: Node, exclusive: bool = False) -> tuple[Node, Axes]:
    """The node under any permutations, and axes such that `node` is `source.permute(axes)`.

    With `exclusive` it stops at a value that something else uses too.
    """
    axes = identity(rank(node))
    while (step := permutation(node)) is not None and not (exclusive and len(node.users) > 1):
        node, axes = first(node), compose(step, axes)
    return node, axes


def indexed_axis(node: Node) -> tuple[int, Any] | None:
    """The axis and the item of `x[:, …, item]`, where that is a constant position or slice."""
    if op(node) != "getitem" or not is_tensor(x := first(node)) or node.all_input_nodes != [x]:
        return None
    index = node.args[1] if isinstance(node.args[1], tuple) else (node.args[1],)
    chosen = [i for i, item in enumerate(index) if item is not ... and item != slice(None)]
    if len(chosen) != 1 or type(item := index[chosen[0]]) not in (int, slice):
        return None
    return chosen[0] + (rank(x) - len(index)) * (... in index[: chosen[0]]), item


def dropout_rate(node: Any) -> float | None:
    """The rate of an elementwise dropout; None for any other node."""
    if op(node) != "dropout" or argument(node, 3, "inplace"):
        return None
    p, training = (
        argument(node, 1, "p", 0.5),
        argument(node, 2, "training", node.kwargs.get("train", True)),
    )
    return (
        float(p) * training if isinstance(p, int | float) and isinstance(training, bool) else None
    )


def through_dropout(node: Node) -> tuple[Node, Axes, float]:
    """`source`, also past one dropout that nothing else uses, with its rate."""
    node, axes = source(node, exclusive=True)
    if (p := dropout_rate(node)) is None or len(node.users) > 1:
        return node, axes, 0.0
    node, inner = source(first(node), exclusive=True)
    return node, compose(inner, axes), p


def addends(node: Any) -> tuple[Any, Any] | None:
    plain = op(node) == "add" and len(node.args) == 2 and not node.kwargs
    return (node.args[0], node.args[1]) if plain else None


def permuted(x: Tensor, axes: Axes) -> Tensor:
    """For the rules' replacements: `x.permute(axes)`, at no cost where that changes nothing."""
    return x if tuple(axes) == identity(len(axes)) else x.permute(axes)


def is_size(node: Any) -> bool:
    return is_number(node) or isinstance(example(node), torch.Size)


def unexpanded(node: Node) -> Node:
    return unexpanded(first(node)) if op(node) in ("expand", "expand_as") else node


def summed_axes(node: Node) -> tuple[list[int], bool] | None:
    """The axes of a sum or a mean, and whether it keeps them."""
    usual = {*node.kwargs} <= {"input", *_NUMPY_NAMES, *_NUMPY_NAMES.values()}
    if op(node) not in ("sum", "mean") or not usual or not is_tensor(node):
        return None
    axes = argument(node, 1, "dim")
    axes = axes if isinstance(axes, list | tuple) else [axes]
    if not axes or not all(type(axis) is int for axis in axes) or not rank(first(node)):
        return None
    return [axis % rank(first(node)) for axis in axes], argument(node, 2, "keepdim", False)


def is_spanned(whole: Tensor, parts: Sequence[Tensor]) -> bool:
    """Whether the parts broadcast to its shape, with no axis that only an `expand` made."""
    return all(
        str(whole.shape[axis]) in [str(x.shape[axis]) for x in parts if x.dim() >= -axis]
        for axis in range(-whole.dim(), 0)
    )
