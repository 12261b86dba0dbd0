"""Patches by `unfold` and their projection, with the positions and the dropout that follow."""

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, View, anything, op, reading, tensor, var, view
from tsfast.rewrite.rule import Rule


def embed(
    x: View, weight: Tensor, bias: Tensor | None, position: Tensor | None, stride: int,
    padding: int, merged: bool, p: float,
) -> Tensor:  # fmt: skip
    position = None if position is None else position.reshape(position.shape[-2:])
    tokens = ops.patch_embed(x.get(), weight, bias, position, stride, padding, p)
    return tokens.flatten(0, 1) if merged else tokens


def _joins_batch_and_channels(node: Node) -> bool | None:
    if nodes.op(node) not in ("reshape", "flatten") or nodes.rank(node) != 3:
        return None
    before = nodes.shape(nodes.first(node))
    return nodes.same_sizes(nodes.shape(node)[1:], before[2:]) or None


def _is_one_table(m: Match) -> bool:
    *ones, tokens, width = (1, 1, *nodes.shape(m.position))
    fits = nodes.same_sizes((tokens, width), nodes.shape(m.tokens)[-2:])
    return fits and set(ones) <= {1} and nodes.rank(m.position) <= nodes.rank(m.tokens)


class Patches(Rule):
    kind = "patch embedding"
    _SERIES = op.pad(view.x, [0, var.padding], "replicate") | view.x
    _WINDOWS = op.unfold(_SERIES, var.axis, anything, var.stride)
    _JOINED = reading(_joins_batch_and_channels, var.joined, _WINDOWS)
    _PROJECTED = op.linear(_JOINED | _WINDOWS, var.weight, var.bias)
    _TOKENS = reading(_joins_batch_and_channels, var.joined, _PROJECTED.private) | _PROJECTED
    _PLACED = (_TOKENS.private.named("tokens") + tensor.position).given(_is_one_table) | _TOKENS
    pattern = reading(nodes.dropout_rate, var.p, _PLACED.private).where(nodes.op) | _PLACED

    def objection(self, m: Match) -> str | None:
        if len(m.x.axes) != 3 or m.axis not in (2, -1):
            return "its patches are not along the last of three axes"
        if (m.padding or 0) < 0:
            return "its padding cuts the series"
        return None

    def replacement(self, m: Match) -> Call:
        options = m.stride, m.padding or 0, bool(m.joined)
        x = m.x.then((0, 2, 1))
        return Call(embed, x, m.weight, m.bias, m.position, *options, rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        return Work(multiply_adds=nodes.count(m.root) * nodes.sizes(m.weight)[1] / 2)
