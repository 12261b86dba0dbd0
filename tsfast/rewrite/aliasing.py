"""Which nodes of a graph share memory, and which memory is written to."""

import collections
import dataclasses
import inspect
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import fx
from torch.fx import Node

from tsfast.reference.precision import HALVES
from tsfast.rewrite import nodes
from tsfast.rewrite.nodes import first, op, value
from tsfast.rewrite.values import Value, new_memory
from tsfast.runtime.trees import leaves, map_leaves

_METHODS = ("add", "sub", "mul", "div", "masked_fill", "relu", "tanh", "sigmoid")
_OUT_OF_PLACE: dict[Any, Any] = {
    **{f"{name}_": name for name in _METHODS},
    **{getattr(operator, f"i{x}"): getattr(operator, x) for x in ("add", "sub", "mul", "truediv")},
    torch.relu_: torch.relu,
}
_BLANKS = ("zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty")


def memories(node: Node) -> set[int]:
    return {x.memory for x in leaves(value(node), Value)}


def redirect(old: Node, new: Node, is_chosen: Callable[[Node], bool] = bool) -> None:
    """Has the old node's users read the new one, and write to it."""
    for user in old.replace_all_uses_with(new, is_chosen):
        if old in user.meta.get("writes", ()):
            user.meta["writes"] = [new if x is old else x for x in user.meta["writes"]]


class Aliasing:
    """A graph's in-place writes. Those that nothing else could see are made out of place."""

    def __init__(self, graph: fx.Graph) -> None:
        self.untied: set[Node] = set()  # these may now have another layout
        sharers: dict[int, list[Node]] = collections.defaultdict(list)
        for node in graph.nodes:
            if op(node) in _BLANKS and (stack := _stack_if_filled(node)):
                self.untied.add(stack)
        for node in graph.nodes:
            if _is_unseen_write(node, sharers) and _untie(node):
                self._move_out(node)
                _keep_dtype(node)
            for memory in memories(node):
                sharers[memory].append(node)
        writers = [node for node in graph.nodes if node.meta["writes"]]
        self._writes = {node: {value(x).memory for x in node.meta["writes"]} for node in writers}
        self.changed = set[int]().union(*self._writes.values())

    def is_changed(self, node: Any) -> bool:
        """Whether anything writes to the node's memory."""
        return nodes.is_tensor(node) and value(node).memory in self.changed

    def is_settled(self, node: Node, since: Node, replaced: Sequence[Node]) -> bool:
        """Whether every write to the node's memory comes before `since`.

        The replacement of a batch norm moves the statistics itself, and keeps none of them.
        """
        if not self.is_changed(node):
            return True
        spared = "batch_norm" if "batch_norm" in map(op, replaced) else None
        later = (found for x, found in self._writes.items() if x >= since and op(x) != spared)
        return all(value(node).memory not in found for found in later)

    def _move_out(self, node: Node) -> None:
        """Gives a node that no longer writes, and its later views, memory of their own."""
        old, new = value(node).memory, new_memory()

        def moved(x: Value) -> Value:
            return dataclasses.replace(x, memory=new) if x.memory == old else x

        redirect(first(node), node, lambda user: user > node)
        node.meta["writes"] = []
        self.untied.add(node)
        waiting = [node]
        while waiting:
            view = waiting.pop()
            view.meta["value"] = map_leaves(value(view), Value, moved)
            waiting += [user for user in view.users if old in memories(user)]


def _stack_if_filled(blank: Node) -> Node | None:
    """Turns `y[:, t] = item`, for each t, into a stack. In backward each would copy all of y."""
    writes = [*itertools.takewhile(lambda x: op(x) == "setitem", sorted(blank.users))]
    places = [nodes.indexed_axis(x, "setitem") if first(x) is blank else None for x in writes]
    if not writes or places[0] is None:
        return None
    axis, last, items = places[0][0], writes[-1], [x.args[2] for x in writes]
    if places != [(axis, t) for t in range(len(writes))] or not all(map(nodes.is_tensor, items)):
        return None
    wanted = str(nodes.shape(blank)), nodes.dtype(blank), value(blank).device, blank.meta["modes"]
    for item, write in zip(map(value, items), writes, strict=True):
        whole = *item.shape[:axis], len(items), *item.shape[axis:]
        if (str(whole), item.dtype, item.device, write.meta["modes"]) != wanted:
            return None
    if any(x.meta["writes"] for x in blank.graph.nodes if writes[0] < x < last and x not in writes):
        return None
    learns = last.meta["modes"].grad and any(value(x).requires_grad for x in items)
    last.op, last.target, last.args = "call_function", torch.stack, (items, axis)
    last.meta |= {"value": dataclasses.replace(value(blank), requires_grad=learns), "writes": []}
    for write in writes[:-1]:
        blank.graph.erase_node(write)
    blank.replace_all_uses_with(last)
    return last


def _is_unseen_write(node: Node, sharers: dict[int, list[Node]]) -> bool:
    """Whether it updates a value of the graph's own, of which no other view is used afterwards."""
    if not nodes.is_tensor(node) or set(node.meta["writes"]) != {first(node)}:
        return False
    views = sharers[value(node).memory]
    dtypes = {value(x).dtype for x in node.all_input_nodes if nodes.is_tensor(x)}
    return (
        all(user <= node for view in views if view is not first(node) for user in view.users)
        and all(op(view) not in ("", "data", "detach") for view in views)
        and all(view.meta["modes"] == node.meta["modes"] for view in views)
        and dtypes <= {torch.float32, torch.bool, *HALVES}
    )


def _keep_dtype(node: Node) -> None:
    """`x += y` keeps the dtype of x, where `x + y` may be wider."""
    given = {nodes.dtype(x) for x in node.all_input_nodes if nodes.is_tensor(x)}
    if len(given - {torch.bool}) > 1 and nodes.is_half(node):
        with node.graph.inserting_before(node):
            wide = node.graph.node_copy(node)
        kind = torch.result_type(*map(nodes.zeros_for, node.all_input_nodes[:2]))
        wide.meta["value"] = dataclasses.replace(value(node), dtype=kind, memory=new_memory())
        node.op, node.target, node.kwargs = "call_method", "to", {}
        node.args = wide, nodes.dtype(node)


def _untie(node: Node) -> bool:
    if node.target in _OUT_OF_PLACE:
        node.target = _OUT_OF_PLACE[node.target]
        return True
    given = nodes.arguments(node)
    if not given.get("inplace") or not inspect.isfunction(node.target):
        return False
    node.args, node.kwargs = (given.pop("input"),), {**given, "inplace": False}
    return True
