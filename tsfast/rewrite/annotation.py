"""Runs a graph's nodes on other tensors, and notes on each what a trace would have."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from torch import fx
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.rewrite import nodes
from tsfast.rewrite.values import observe


def annotate(graph: fx.Graph, results: dict[Node, Any], sets_modes: bool) -> Iterator[Node]:
    """`results` starts with the inputs. Yields each node once its result is there.

    Args:
        sets_modes: each node runs under the modes that it has noted, and not the present ones.
    """
    for node in graph.nodes:
        if node.op.startswith("call"):
            operands = [(x, results[x]) for x in node.all_input_nodes if nodes.is_tensor(x)]
            args, kwargs = map_arg((node.args, node.kwargs), results.__getitem__)
            with node.meta["modes"].applied() if sets_modes else contextlib.nullcontext():
                call = functools.partial(nodes.called, node)
                results[node], meta = observe(nodes.op(node), call, args, kwargs, operands)
            node.meta = {**node.meta, **meta}
        yield node
