"""Reads one step of a loop as sums of products, however its axes were arranged on the way.

Each axis has a label, as in einsum: a letter, or None where its size is one. Labels pass from a
result back to its inputs through views, broadcasts and contractions. The axis `TIME` is read at one
step only. A stack along it gives that step's item, and indexing by the step brings the axis back.
"""

from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from tsfast.reference.formula import FUNCTIONS
from tsfast.rewrite import nodes
from tsfast.rewrite.nodes import first, op, read_einsum

Labels = tuple[str | None, ...]
TIME, SUMMED = "t", "n"

_FUNCTIONS = (*FUNCTIONS, "softplus", "log", "pow", "clamp", "add", "sub", "div")


class Function(NamedTuple):
    """`call(x, *args, **kwargs)`. It is equal in all the steps that apply it."""

    call: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Factor(NamedTuple):
    """A node or a number, the label of each axis, and what is then applied to it."""

    value: Any
    labels: Labels
    functions: tuple[Function, ...] = ()

    def lies_in(self, letters: str) -> bool:
        return all(label is None or label in letters for label in self.labels)


def _has_one_tensor(node: Node) -> bool:
    """Whether all but its first argument are constants."""
    return node.all_input_nodes == [*node.args[:1]] and node.args[0] not in node.args[1:]


def labelled(x: Any, labels: Any) -> Factor:
    """Labels are aligned at the last axis, as in a broadcast."""
    if not nodes.is_tensor(x):
        return Factor(x, ())
    own = labels[len(labels) - nodes.rank(x) :]
    sizes = map(str, nodes.shape(x))
    return Factor(x, tuple(None if n == "1" else a for a, n in zip(own, sizes, strict=True)))


class Step(NamedTuple):
    number: int
    length: int

    def product(self, x: Factor) -> list[Factor]:
        """Factors that multiply to x. They may have the label `SUMMED` where x has not."""
        if not nodes.is_tensor(x.value) or x.functions:
            return [x]
        if (parts := self._parts(x)) is not None:
            return [found for part in parts for found in self.product(part)]
        node = x.value
        if op(node) not in _FUNCTIONS or not _has_one_tensor(node):
            return [x]
        if TIME in x.labels and op(node) != "exp":  # it is computed once, for all the steps
            return [x]
        inner, *others = self.product(argument := Factor(first(node), x.labels))
        if others or (SUMMED in inner.labels and SUMMED not in x.labels):
            inner = argument
        function = Function(nodes.function(node), node.args[1:], dict(node.kwargs))
        return [inner._replace(functions=(*inner.functions, function))]

    def terms(self, x: Factor) -> list[list[Factor]]:
        """The products that add up to x, where it is one addition."""
        factors = self.product(x)
        node, labels, functions = factors[0]
        given = nodes.arguments(node, "add", "addcmul")
        if not given or len(factors) > 1 or functions:
            return [factors]
        start, *others = (self.product(labelled(part, labels)) for part in given.values())
        return [start, [factor for product in others for factor in product]]

    def _parts(self, x: Factor) -> list[Factor] | None:
        node, labels, _ = x
        name, given, source = op(node), nodes.arguments(node), first(node)
        if (axes := nodes.permutation(node)) is not None:
            return [Factor(source, tuple(labels[i] for i in nodes.inverse(axes)))]
        if nodes.is_cast(node):
            return [Factor(source, labels)]
        if window := nodes.window(node):
            return self._whole(*window, labels)
        if name in ("expand", "expand_as"):
            return [labelled(source, labels)]
        if name == "neg":
            return [Factor(-1, ()), Factor(source, labels)]
        if name == "mul" and given:
            return [labelled(part, labels) for part in given.values()]
        if name in ("stack", "cat") and given and labels[given["dim"]] == TIME:
            items, own = given["tensors"], [x for x in labels if x != TIME or name == "cat"]
            fits = isinstance(items, list | tuple) and len(items) == self.length
            fits = fits and nodes.count(items[self.number]) * self.length == nodes.count(node)
            return [labelled(items[self.number], own)] if fits else None
        if einsum := read_einsum(node):
            known = dict(zip(einsum.result, labels, strict=True))
            summed = {*"".join(einsum.terms)} - {*known}
            repeats = any(len({*term}) < len(term) for term in einsum.terms)
            if repeats or len(summed) > (SUMMED not in labels):
                return None
            pairs = zip(einsum.operands, einsum.terms, strict=True)
            return [labelled(x, [known.get(a, SUMMED) for a in term]) for x, term in pairs]
        over, keeps = nodes.summed_axes(node) or ([], False)
        if name == "sum" and len(over) == 1 and SUMMED not in labels:
            return [labelled(source, (*labels[: over[0]], SUMMED, *labels[over[0] + keeps :]))]
        return None

    def _whole(self, x: Node, parts: list[Any], labels: Labels) -> list[Factor] | None:
        """x, of which a view shows this step. It may also leave out some channels or states."""
        found, index = list[str | None](), []
        for (axis, part), size in zip(parts, nodes.sizes(x), strict=True):
            is_now = part == range(self.number, self.number + 1) and size == self.length
            if axis is None and size > 1 and (not is_now or TIME in (*labels, *found)):
                return None
            found.append(labels[axis] if axis is not None else TIME if size > 1 else None)
            index.append(slice(part.start, part.stop) if 1 < len(part) < size else slice(None))
        if index.count(slice(None)) == len(index):
            return [Factor(x, tuple(found))]
        return [Factor(x, tuple(found), (Function(Tensor.__getitem__, (tuple(index),), {}),))]
