"""Brings elementwise arithmetic into the form that formula.py and contraction.py take."""

import functools
import operator
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, anything, op, reading, tensor, var
from tsfast.rewrite.rule import Goal, Rule
from tsfast.rewrite.rules.formula import term_of


def aligned(x: Tensor, letters: str, result: str) -> Tensor:
    """x, whose axes have these letters, as it broadcasts to an einsum's result."""
    kept = "".join(letter for letter in result if letter in letters)
    if len(kept) < len(letters):  # a diagonal
        x, letters = torch.einsum(f"{letters}->{kept}", x), kept
    x = nodes.permuted(x, tuple(map(letters.index, kept)))
    index = tuple(slice(None) if letter in letters else None for letter in result)
    return x[index] if None in index else x


def multiplied(operands: Any, terms: list[str], result: str) -> Tensor:
    factors = (aligned(x, term, result) for x, term in zip(operands, terms, strict=True))
    return functools.reduce(operator.mul, factors)


def normalized(x: Tensor, p: Any, axis: Any, eps: float) -> Tensor:
    return x / torch.linalg.vector_norm(x, p, axis, keepdim=True).clamp_min(eps)


class _WrittenOut(Rule):
    """A function that hides elementwise arithmetic."""

    goals = Goal.EAGER | Goal.FROZEN
    cpu_only = "formulas run on a CPU only"

    def work(self, m: Match) -> Work:
        return Work(operators=3, values=-nodes.count(m.root))  # if a formula then takes it in


class Normalize(_WrittenOut):
    pattern = op.normalize(tensor.x, var.order, var.dim, var.eps)

    def replacement(self, m: Match) -> Call:
        return Call(normalized, m.x, m.order, m.dim, m.eps, inline=True)


class OuterProduct(_WrittenOut):
    """An einsum that sums over nothing."""

    _EINSUM = reading(nodes.read_einsum, var.einsum)
    pattern = _EINSUM.given(lambda m: {*"".join(m.einsum.terms)} == {*m.einsum.result})

    def replacement(self, m: Match) -> Call:
        return Call(multiplied, *m.einsum, inline=True)


def _is_elementwise(node: Node) -> bool:
    """And real: among integers, a tensor without axes promotes in another way once expanded."""
    is_real = nodes.is_tensor(node) and nodes.dtype(node).is_floating_point
    return is_real and bool(term_of(node) or nodes.arguments(node, "pow"))


def _expansions(node: Node) -> list[Node]:
    return [x for x in node.all_input_nodes if nodes.op(x) in ("expand", "expand_as")]


def _unexpanded(node: Node) -> tuple[Any, Any]:
    """Its arguments and keywords before any `expand`."""
    sources = {x: nodes.first(x) for x in _expansions(node)}
    return map_arg((node.args, node.kwargs), lambda x: sources.get(x, x))


def _would_shrink(node: Node) -> bool:
    sizes = [nodes.sizes(x) for x in nodes.among(_unexpanded(node)) if nodes.is_tensor(x)]
    return torch.broadcast_shapes(*sizes) != nodes.sizes(node)


class BeforeExpanding(Rule):
    """`f(x.expand(...))` as `f(x).expand(...)`. Where f broadcasts x anyway, the `expand` goes."""

    pattern = anything.where(lambda x: _expansions(x) and _is_elementwise(x))
    needs_check, goes_forward = False, True

    def objection(self, m: Match) -> str | None:
        is_passed_on = self._expansion(m) and all(map(_is_elementwise, m.root.users))
        if _would_shrink(m.root) and not is_passed_on:
            return "other code would get an expanded tensor in place of a whole one"
        return None

    def replacement(self, m: Match) -> Call:
        expansion = self._expansion(m) if _would_shrink(m.root) else None

        def step(args: Any, kwargs: Any, sizes: Any = (), options: Any = None) -> Tensor:
            y = nodes.called(m.root, *args, **kwargs)
            return nodes.called(expansion, y, *sizes, **options) if expansion else y

        sizes = (expansion.args[1:], expansion.kwargs) if expansion else ()
        return Call(step, *_unexpanded(m.root), *sizes, inline=True)

    def work(self, m: Match) -> Work:
        return Work(kernels=0, values=-nodes.count(m.root))

    @staticmethod
    def _expansion(m: Match) -> Node | None:
        return next((x for x in _expansions(m.root) if nodes.same_shape(x, m.root)), None)
