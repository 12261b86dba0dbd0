"""A convolution over a circularly padded series, as the usual value embedding is."""

from torch import Tensor

from tsfast import ops
from tsfast.ops.transpose import dense
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, View, op, var, view
from tsfast.rewrite.rule import Rule


def convolve(x: View, weight: Tensor, bias: Tensor | None) -> Tensor:
    return ops.circular_conv(dense(x.get()), weight, bias).mT


class CircularConvolution(Rule):
    kind = "circular convolution"
    pattern = op.conv1d(op.pad(view.x, var.margins, "circular"), var.weight, var.bias)

    def objection(self, m: Match) -> str | None:
        taps = nodes.sizes(m.weight)[2]
        if nodes.rank(m.root) != 3:
            return "it has no batch axis"
        if taps % 2 == 0 or list(m.margins) != [taps // 2] * 2:
            return "its padding does not keep the length"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(convolve, m.x.then((0, 2, 1)), m.weight, m.bias)

    def work(self, m: Match) -> Work:
        outputs, channels, taps = nodes.sizes(m.weight)
        places = nodes.count(m.root) // outputs
        return Work(values=places * taps * min(outputs, channels))  # the taps are written out
