"""The rules, in the order in which they are tried. An earlier one takes the larger pattern."""

from tsfast.rewrite.costs import CostModel
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.layouts import restore_layouts
from tsfast.rewrite.rule import Goal, Rule
from tsfast.rewrite.rules import (
    attention,
    batch_norm,
    casts,
    contraction,
    convolution,
    dropout,
    expansion,
    formula,
    instance_norm,
    legendre,
    linear,
    mlp,
    moving_average,
    patches,
    recurrent,
    residual,
    rms_norm,
    scan,
    torch_attention,
    unbind,
    unread,
)

RULES: list[Rule] = [
    scan.SelectiveScan(),
    recurrent.Recurrent(),
    unread.WholeSlice(),
    unread.UnreadRows(),
    legendre.LegendreStep(),
    attention.WrittenAttention(),
    torch_attention.ScaledDotProduct(),
    torch_attention.MultiHead(),
    patches.Patches(),
    linear.ConsecutiveLayers(),
    mlp.GatedMLP(),
    mlp.MLP(),
    rms_norm.RMSNorm(),
    residual.LayerNorm(),
    batch_norm.ResidualAndBatchNorm(),
    batch_norm.ActivationAndBatchNorm(),
    residual.Residual(),
    moving_average.WithLinearLayers(),
    moving_average.Decomposition(),
    moving_average.MovingAverage(),
    instance_norm.InstanceNorm(),
    convolution.CircularConvolution(),
    dropout.ActivationAndDropout(),
    dropout.Dropout(),
    unbind.LoopOverSlices(),
    convolution.GroupedConvolution(),
    convolution.ByPatches(),
    convolution.IntoPatches(),
    convolution.SmallConvolution(),
    linear.Pointwise(),
    linear.WideLinear(),
    linear.Linear(),
    expansion.BeforeExpanding(),
    contraction.SummedProduct(),
    expansion.Normalize(),
    expansion.OuterProduct(),
    formula.Formula(),
    casts.MatmulInFloat32(),
]


def rewrite(graph: Graph, goal: Goal, any_size: bool = False) -> None:
    """Applies the rules that pay, or with `any_size` all that are valid."""
    graph.normalize()
    costs = CostModel(goal is Goal.FROZEN, any_size)
    for rule in RULES:
        if goal in rule.goals:
            rule.apply(graph, costs)
    graph.report.swapped.reverse()
    graph.report.skipped.reverse()
    restore_layouts(graph)
