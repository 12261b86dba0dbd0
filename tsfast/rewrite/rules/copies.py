"""A copy into another layout, which torch makes one value at a time."""

from tsfast.ops.transpose import dense
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, op, tensor
from tsfast.rewrite.rule import Rule


class Copy(Rule):
    pattern = op.contiguous(tensor.x.where(lambda x: not nodes.value(x).is_contiguous))
    needs_check = False

    def replacement(self, m: Match) -> Call:
        return Call(dense, m.x)
