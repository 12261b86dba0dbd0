"""A captured graph while rules rewrite it. It refuses a rewrite that could change a result.

A replacement must reproduce the nodes that it replaces on random inputs. It may return another
layout, so the original one is restored wherever later code could tell the difference.
"""

import itertools
import operator
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.integrations.acceleration.checking import disagreement
from tsfast.integrations.acceleration.memory import Memory, written
from tsfast.integrations.acceleration.nodes import (
    Axes,
    dropout_rate,
    evaluated,
    example,
    first,
    hint,
    inverse,
    is_known,
    is_size,
    is_tensor,
    memory_order,
    op,
    permuted,
)
from tsfast.integrations.acceleration.report import OTHER_MASKS, Entry, Report
from tsfast.ops.transpose import dense

_READS_STRIDES = {"as_strided", "as_strided_", "stride", "storage_offset", "data_ptr", "set_"}
_SWITCHES = re.compile("grad_enabled|autocast|inference_mode|_nesting|dual_level")


def in_layout(x: Tensor, order: Axes, fresh: bool = False) -> Tensor:
    """x with its axes in this order in memory; with `fresh`, always in memory of its own."""
    ordered = permuted(x, order)
    if fresh:
        return ordered.clone(memory_format=torch.contiguous_format).permute(inverse(order))
    strides = [
        stride for stride, size in zip(ordered.stride(), ordered.shape, strict=True) if size > 1
    ]
    if all(a >= b for a, b in itertools.pairwise(strides)):
        return x
    return dense(ordered).permute(inverse(order))


def _is_watched(node: Node) -> bool:
    """Whether code outside the graph could ask for the gradient that passes through the node."""
    leaves = any(user.op == "output" for user in node.users)
    return leaves and is_tensor(node) and example(node).requires_grad


def _place(node: Node) -> str:
    """The module that a node ran in: its path, or in a separately captured part its class."""
    path, kind = list(node.meta.get("nn_module_stack", {"": ("", "")}).values())[-1]
    names = re.sub(r"_modules|L\['\w+'\]|getattr|\W+", " ", path).split()
    lines = re.findall(r'File ".*?([^/\\]+)", line (\d+)', node.meta.get("stack_trace") or "")
    if "root" in path.partition(".")[0]:
        return ".".join(names)
    return ":".join(lines[-1]) if lines else getattr(kind, "__name__", "")


class Graph:
    def __init__(self, module: fx.GraphModule) -> None:
        self.module, self.fx, self.report = module, module.graph, Report()
        self.ours: set[Node] = set()
        self._moved: set[Node] = set()  # whose layout may differ from their example's
        self._share_sizes()
        self._memory = Memory(self.fx)
        self._modes, state = {}, {}
        for node in self.nodes():
            if switch := _SWITCHES.search(op(node)):
                state[switch[0]] = node.args if switch[0] == "grad_enabled" else node
            self._modes[node] = {"grad_enabled": (torch.is_grad_enabled(),)} | state
        self._sweep(self.nodes())

    def nodes(self) -> list[Node]:
        return list(self.fx.nodes)

    def objection(self) -> str | None:
        """Why no rule may touch the graph."""
        if any(op(node) in _READS_STRIDES for node in self.nodes()):
            return "it reads strides"
        if any("register_hook" in str(x.target) for x in self.nodes() if x.op.startswith("call")):
            return "it hooks a tensor's gradient"
        return None

    def _share_sizes(self) -> None:
        """Takes each size from the first node that has it, so that asking keeps no tensor alive."""
        known: dict[str, Node] = {}
        for node in self.nodes():
            size = example(node)
            if isinstance(size, torch.SymInt) and known.setdefault(str(size), node) is not node:
                node.replace_all_uses_with(known[str(size)])

    def _sweep(self, nodes: Iterable[Node]) -> None:
        """Erases those of the nodes, and of their sources, that nothing needs."""
        waiting = list(nodes)
        while waiting:
            node = waiting.pop()
            if self.is_alive(node) and not node.users and self._is_pure(node):
                waiting += node.all_input_nodes
                self._erase(node)

    def _is_pure(self, node: Node) -> bool:
        valued = is_tensor(node) or is_size(node) or isinstance(example(node), torch.SymBool)
        # A batch norm moves its statistics, and a random draw the generator.
        keeps = re.search("_norm|embedding|rand", getattr(node.target, "__name__", ""))
        known = is_known(node) and (valued or node in self.ours)
        return known and not keeps and not written(node)

    def _erase(self, node: Node) -> None:
        self.fx.erase_node(node)
        del self._modes[node]

    def same_mode(self, a: Node, b: Node) -> bool:
        """Whether the two run under the same grad mode and autocast."""
        return self._modes[a] == self._modes[b]

    def is_editable(self, node: Node, beside: Node) -> bool:
        """Whether a rule may give the node other arguments, without `replace` and its checks."""
        value = example(node)
        plain = is_tensor(node) and value.layout is torch.strided and not value.is_nested
        quiet = plain and value.dtype is torch.float32 and not self._memory.is_changed(node)
        return quiet and node not in self.ours and self.same_mode(node, beside)

    def is_alive(self, node: Node) -> bool:
        return node in self._modes

    def _obstacle(self, inputs: list[Node], interior: list[Node], old: Sequence[Node]) -> bool:
        place, start = min(old), min(interior)
        floats = [x for x in interior if is_tensor(x) and example(x).is_floating_point()]
        return (
            any(x > place or not self._memory.is_settled(x, start, old) for x in inputs)
            or any(self._memory.is_changed(x) or _is_watched(x) for x in interior if x not in old)
            or not all(self.same_mode(x, place) for x in floats)
            or any(dropout_rate(x) and x not in old and len(x.users) > 1 for x in interior)
        )

    def _cuts_gradient(self, node: Node) -> bool:
        learns = any(is_tensor(x) and example(x).requires_grad for x in node.all_input_nodes)
        real = is_tensor(node) and example(node).is_floating_point()
        recorded = self._modes[node]["grad_enabled"] == (True,)
        return learns and real and recorded and not example(node).requires_grad

    def replace(
        self, kind: str, old: Node | Sequence[Node], function: Callable[..., Any], *args: Any,
        note: str = "", any_dtype: bool = False, checked: bool = True, detaches: bool = False,
        at: Node | None = None, inline: bool = False, **kwargs: Any,
    ) -> bool:  # fmt: skip
        """Makes `function(*args, **kwargs)` give the old nodes' values, unless that is unsafe.

        A keyword `p` is a dropout rate. A `kind` that is empty is not worth reporting. The check
        compares values, so a motif may hold a `detach` only if the rule says that it `detaches`.
        The report names the module of the last old node, or that of `at`. With `inline`, the
        function's own operations become nodes, for later rules to find.
        """
        targets = [old] if isinstance(old, Node) else list(old)
        inputs: list[Node] = []
        map_arg((args, kwargs), inputs.append)
        interior, waiting = set(), list(targets)
        while waiting:
            if (node := waiting.pop()) not in interior and node not in inputs and not is_size(node):
                interior.add(node)
                waiting += node.all_input_nodes
        inner = sorted(x for x in interior if x.op != "placeholder")
        values = [example(x) for x in (*inputs, *interior) if is_tensor(x)]
        usual = all(
            x.layout is torch.strided and not x.is_nested and hint(x.numel()) for x in values
        )
        single = any_dtype or all(x.dtype is torch.float32 for x in values if x.is_floating_point())
        cut = not detaches and any(map(self._cuts_gradient, inner))
        if not usual or not single or cut or self._obstacle(inputs, inner, targets):
            return False
        if checked and (reason := disagreement(inner, targets, function, args, kwargs)):
            self.report.skipped.append(Entry(_place(targets[0]), kind, reason))
            return False
        place = min(targets)
        with self.fx.inserting_before(place):
            if inline:
                new = [call := self.added(place, function, *args)]
            else:
                new = [call := self.fx.call_function(function, args, kwargs)]
            if not isinstance(old, Node):
                new = [self.fx.call_function(operator.getitem, (call, i)) for i in range(len(old))]
        for node in (call, *new):
            (self._moved if inline else self.ours).add(node)
            self._modes[node] = self._modes[place]
        if kind:
            note = note or (OTHER_MASKS if kwargs.get("p") else "")
            self.report.swapped.append(Entry(_place(at or max(targets)), kind, note))
        for before, after in zip(targets, new, strict=True):
            after.meta = before.meta
            before.replace_all_uses_with(after)
        sources = [x for node in targets for x in node.all_input_nodes]
        for node in targets:
            self._erase(node)
        self._sweep([*sources, *new])
        return True

    def added(self, place: Node, function: Callable[..., Any], *args: Any) -> Node:
        """`function(*args)` as new nodes before `place`. It may not ask for a tensor's sizes."""
        node, tracer = place.prev, fx.proxy.GraphAppendingTracer(self.fx)
        proxy: Any = tracer.proxy
        with self.fx.inserting_before(place):
            result = function(*map_arg(args, proxy))
        while (node := node.next) is not place:
            node.meta, self._modes[node] = place.meta, self._modes[place]
            self.refresh(node)
        return result.node

    def skip(self, node: Node) -> None:
        """Takes out a node that gives its argument's values, in its argument's memory."""
        node.replace_all_uses_with(first(node))
        self._erase(node)

    def refresh(self, node: Node) -> None:
        """Gives a node with new arguments its new example."""
        with torch.autocast(example(node).device.type, enabled=False):
            value = evaluated(node, example)
            own = value.clone() if dropout_rate(node) else value  # which shares no memory
            node.meta = {**node.meta, "example_value": own}

    def note_change(self, node: Node, kind: str, note: str, at: Node) -> None:
        """For a rule that edits nodes itself, and leaves `node` its value in another layout."""
        self._moved.add(node)
        self.report.swapped.append(Entry(_place(at), kind, note))

    def finish(self) -> fx.GraphModule:
        """Gives the original layout back to whatever could depend on it."""
        moved, seen = self.ours | self._moved | self._memory.untied, set()
        # Several results may be views of each other, or lie on each other's path in backward.
        results = [self._memory.key(x) for x in self.nodes()[-1].all_input_nodes if is_tensor(x)]
        pinned = self._memory.changed | set(results if len(results) > 1 else ())

        def restored(node: Node, fresh: bool = False) -> Node:
            if (
                node not in moved
                or not is_tensor(node)
                or example(node).layout is not torch.strided
            ):
                return node
            return self.fx.call_function(in_layout, (node, memory_order(example(node)), fresh))

        for node in self.nodes():
            if any(x in moved for x in node.all_input_nodes):
                moved.add(node)
                reinterprets = op(node) == "view_as_complex" or any(
                    isinstance(x, torch.dtype) for x in node.args[1:] if node.target == "view"
                )
                if reinterprets or not is_known(node):
                    with self.fx.inserting_before(node):
                        node.args, node.kwargs = map_arg((node.args, node.kwargs), restored)
                elif node.target in ("view", "view_as") and not self._memory.is_changed(node):
                    node.target = str(node.target).replace("view", "reshape")
            key = self._memory.key(node) if is_tensor(node) else None
            if key in pinned and (key not in seen or node in self._memory.untied):
                seen.add(key)
                with self.fx.inserting_after(node):
                    if (copy := restored(node, fresh=key in self._memory.changed)) is not node:
                        node.replace_all_uses_with(copy, lambda user, copy=copy: user is not copy)  # type: ignore[misc]
        self.module.recompile()
        return self.module
