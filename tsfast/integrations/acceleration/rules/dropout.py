"""What is left of dropout: after an activation, or alone."""

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, permuted
from tsfast.integrations.acceleration.rules.perceptron import activation


def activate(x: Tensor, kind: str, p: float) -> Tensor:
    order = nodes.memory_order(x)
    return permuted(ops.activation_dropout(permuted(x, order), kind, p), nodes.inverse(order))


def rewrite(graph: Graph, node: Node) -> None:
    if not (p := nodes.dropout_rate(node)):
        return
    x = first(node)
    kind = activation(x) if len(x.users) == 1 else None
    if not (kind and graph.replace("activation and dropout", node, activate, first(x), kind, p=p)):
        graph.replace("dropout", node, ops.dropout, x, p=p, any_dtype=True, checked=False)
