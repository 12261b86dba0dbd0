"""Which nodes of a captured graph share memory, and which memory is written to."""

import collections
import inspect
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import fx
from torch.fx import Node

from tsfast.host.private import storage_key, tree_leaves, was_written
from tsfast.integrations.acceleration.nodes import (
    AUGMENTED,
    argument,
    dropout_rate,
    example,
    first,
    is_known,
    is_tensor,
    op,
)

_HAS_PLAIN_TWIN = {"add_", "sub_", "mul_", "div_", "masked_fill_", "relu_", "tanh_", "sigmoid_"}


def _inplace_position(node: Node) -> int | None:
    """Where a function such as `F.relu` has its `inplace` flag, if it is set."""
    if not inspect.isfunction(node.target):
        return None
    names = list(inspect.signature(node.target).parameters)
    position = names.index("inplace") if "inplace" in names else None
    return position if position and argument(node, position, "inplace") else None


def written(node: Node) -> list[Node]:
    """The tensors that a node may change in place."""
    name = op(node)
    trailing = name.endswith("_") and getattr(node.target, "__module__", "") != "_operator"
    found: Any = node.kwargs.get("out")
    if trailing or node.target in (*AUGMENTED, operator.setitem) or _inplace_position(node):
        found = node.args[0] if node.args else node.kwargs
    elif name in ("batch_norm", "instance_norm") and argument(node, 5, "training", True):
        found = (
            node.args[1:3] if inspect.isfunction(node.target) else node.args[3:5],
            [x for key, x in node.kwargs.items() if key.startswith("running")],
        )
    elif name.startswith("embedding") and inspect.isfunction(node.target):
        given = inspect.signature(node.target).bind(*node.args, **node.kwargs).arguments
        found = given["weight"] if given.get("max_norm") is not None else None
    elif node.op.startswith("call") and not is_known(node):
        found = [x for x in node.all_input_nodes if is_tensor(x) and was_written(example(x))]
    return [x for x in tree_leaves(found) if is_tensor(x)]


class Memory:
    """It first takes idle dropouts out of the graph, and the writes that it can."""

    def __init__(self, graph: fx.Graph) -> None:
        self.fx = graph
        self.untied: set[Node] = set()  # new values, whose examples share an old one's memory
        self._aliases: dict[int, int] = {}
        for node in list(graph.nodes):
            if dropout_rate(node) == 0:  # it returns its input, though its example is a copy
                self._aliases[self.key(node)] = self.key(first(node))
                node.replace_all_uses_with(first(node))
                graph.erase_node(node)
        self._make_pure()
        self._writes = {node: {*map(self.key, xs)} for node in graph.nodes if (xs := written(node))}
        self.changed = set[int]().union(*self._writes.values())

    def key(self, node: Node) -> int:
        """The same number for nodes that share memory."""
        key = storage_key(example(node)) if example(node).layout is torch.strided else id(node)
        return self._aliases.get(key, key)

    def is_changed(self, node: Any) -> bool:
        """Whether anything writes to the node's memory."""
        return is_tensor(node) and self.key(node) in self.changed

    def is_settled(self, node: Node, since: Node, replaced: Sequence[Node]) -> bool:
        """Whether every write to the node's memory comes before `since`.

        The replacement of a batch norm moves the statistics itself, and keeps none of them.
        """
        if not self.is_changed(node):
            return True
        spared = "batch_norm" if "batch_norm" in map(op, replaced) else None
        later = (keys for x, keys in self._writes.items() if x >= since and op(x) != spared)
        return all(self.key(node) not in keys for keys in later)

    def _make_pure(self) -> None:
        """Turns an update in place into a new value, where no other view could see it."""
        views: dict[int, list[Node]] = collections.defaultdict(list)
        for node in self.fx.nodes:
            if written(node) == [target := first(node)] and "out" not in node.kwargs:
                others = [view for view in views[self.key(target)] if view is not target]
                hidden = all(user <= node for view in others for user in view.users)
                inner = all(view.op.startswith("call") and op(view) for view in (target, *others))
                dtypes = {example(x).dtype for x in node.all_input_nodes if is_tensor(x)}
                if hidden and inner and dtypes <= {torch.float32, torch.bool} and self._untie(node):
                    target.replace_all_uses_with(node, lambda user, node=node: user > node)
                    self.untied.add(node)
            if is_tensor(node):
                views[self.key(node)].append(node)

    @staticmethod
    def _untie(node: Node) -> bool:
        if node.target in AUGMENTED:
            node.target = AUGMENTED[node.target]
        elif node.op == "call_method" and node.target in _HAS_PLAIN_TWIN:
            node.target = str(node.target)[:-1]
        elif position := _inplace_position(node):
            node.args, node.kwargs = node.args[:position], {**node.kwargs, "inplace": False}
        else:
            return False
        return True
