"""A captured graph while rules rewrite it. It says where a rewrite could change a result."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx import Node
from torch.fx.node import map_aggregate, map_arg

from tsfast.host.private import without_autocast
from tsfast.ops.dropout import MOST_RENUMBERED, private_seeds
from tsfast.reference.precision import HALVES
from tsfast.rewrite import masks, nodes
from tsfast.rewrite.aliasing import Aliasing, redirect
from tsfast.rewrite.nodes import first, is_tensor, op, value
from tsfast.rewrite.report import Report
from tsfast.rewrite.values import Value


class Call:
    """`function(*args)`, with nodes among the arguments.

    Args:
        rate: of a dropout. It is passed as the keyword `p`.
        results: the nodes that it gives, as a tuple. By default it gives the end of the match.
        inline: makes the function's own calls nodes, for later rules to find. It then may not ask
            for a tensor's sizes.
    """

    def __init__(
        self, function: Callable[..., Any], *args: Any, rate: Any = None,
        results: Sequence[Node] = (), inline: bool = False,
    ) -> None:  # fmt: skip
        self.function, self.args, self.rate = function, args, rate
        self.kwargs = {} if rate is None else {"p": rate}
        self.results, self.inline = results, inline

    def returning(self, dtypes: Sequence[torch.dtype], in_float32: bool) -> "Call":
        """With its results cast. `in_float32` also runs it outside autocast, on widened tensors."""
        function = _returning(self.function, tuple(dtypes), in_float32)
        return Call(function, *self.args, rate=self.rate, results=self.results)


@functools.lru_cache(256)
def _returning(function: Any, dtypes: tuple[torch.dtype, ...], in_float32: bool) -> Any:
    def widened(x: Any) -> Any:
        return x.float() if isinstance(x, Tensor) and x.dtype in HALVES else x

    def cast(*args: Any, **kwargs: Any) -> Any:
        with without_autocast() if in_float32 else nullcontext():
            y = function(*map_aggregate(args, widened) if in_float32 else args, **kwargs)
        return y.to(dtypes[0]) if isinstance(y, Tensor) else tuple(map(Tensor.to, y, dtypes))

    cast.__name__ = function.__name__ + ("_in_float32" if in_float32 else "")
    return cast


class Region:
    """The nodes that lead from a call's inputs to its results, those included, in order."""

    def __init__(self, call: Call, results: Sequence[Node]) -> None:
        self.inputs, self.results = nodes.among(call.args), results
        inner = nodes.upstream(results, lambda x: x in self.inputs or nodes.is_size(x))
        self.inner = [x for x in inner if x.op != "placeholder"]
        # Those that nothing needs once the results have been replaced.
        self.freed = sorted(nodes.only_for(results, set(self.inner).__contains__))

    def path(self) -> str:
        """The path of the innermost module that holds all of its nodes."""
        levels = zip(*(x.meta["path"].split(".") for x in self.inner), strict=False)
        return ".".join(x[0] for x in itertools.takewhile(lambda x: len(set(x)) == 1, levels))

    def dtypes(self) -> list[torch.dtype]:
        return [x.dtype for node in self.results for x in nodes.tensors(node)]


def is_watched(node: Node) -> bool:
    """Whether code outside the graph could ask for the gradient that passes through the node."""
    leaves = any(user.op == "output" for user in node.users)
    return leaves and is_tensor(node) and value(node).requires_grad


def _between(start: Node, end: Node) -> Iterator[Node]:
    while (start := start.next) < end:
        yield start


def has_shared_mask(node: Node, any_size: bool) -> bool:
    """Whether a dropout, or the one within one of torch's layers on a CPU, draws our mask."""
    result = value(node) if is_tensor(node) else value(node)[0]
    count = math.prod(attention[:3]) if (attention := nodes.attention_sizes(node)) else result.count
    like = torch.empty(0, dtype=result.dtype, device=result.device)
    is_shared = masks.is_shared(like, count, any_size) and count <= MOST_RENUMBERED
    return is_shared or "cut" in node.meta


def _may_raise(node: Node) -> bool:
    """Whether it could refuse some values: an index out of range, or a singular matrix."""
    is_view = op(node) in ("getitem", "permute") and len(node.all_input_nodes) == 1
    if is_view or op(node) in ("add", "sub", "mul", "div", "eq", "__eq__"):
        return False
    given = [value(x).dtype for x in node.all_input_nodes if is_tensor(x)]
    return torch.int64 in given or torch.int32 in given or "linalg" in op(node)


def _is_pure(node: Node) -> bool:
    has_value = nodes.is_size(node) or isinstance(value(node), Value | tuple | torch.SymBool)
    if not has_value or not nodes.is_known(node):
        return False
    return not (_may_raise(node) or node.meta["writes"] or nodes.may_draw(node))


class Graph:
    """An fx graph, with what swaps and rules have done to it so far.

    Args:
        keeps_unused: where the code may catch an error of a call whose result it never uses.
        fake_mode: under `torch.compile`, the mode in which sizes may be symbolic.
    """

    def __init__(self, graph: fx.Graph, keeps_unused: bool = False, fake_mode: Any = None) -> None:
        self.fx, self.report = graph, Report()
        self._keeps_unused, self._fake_mode = keeps_unused, fake_mode
        self.ours: set[Node] = set()  # which no later rule takes
        self.moved: set[Node] = set()  # whose layout may differ from their value's
        self.erased: set[Node] = set()
        self.saved_time = 0.0  # by the replacements so far, as costs.py estimates it

    def normalize(self) -> None:
        """Brings casts and writes into the form that the rules read."""
        for node in filter(nodes.is_cast, self.nodes()):  # `type_as` uses no other tensor's values
            node.op, node.target, node.kwargs = "call_method", "to", {}
            node.args = first(node), nodes.dtype(node)
        self.aliasing = Aliasing(self.fx)
        self.moved.update(self.aliasing.untied)
        if not self._keeps_unused:
            self.sweep(self.nodes())

    def nodes(self) -> list[Node]:
        return list(self.fx.nodes)

    def is_open(self, node: Node) -> bool:
        """Whether the node is still there, and the model's own."""
        return node not in self.erased and node not in self.ours

    def is_editable(self, node: Node, beside: Node) -> bool:
        """Whether a rule may give the node other arguments, without `replace`."""
        plain = is_tensor(node) and nodes.dtype(node).is_floating_point and self.is_open(node)
        same_modes = node.meta["modes"] == beside.meta["modes"]
        return plain and same_modes and not self.aliasing.is_changed(node)

    def obstacle(self, region: Region, any_size: bool) -> str | None:
        """Why replacing the region by one call could change what the program sees, or None."""
        place, results = min(region.results), region.results
        between = [x for x in region.inner if x not in results]
        tensors = [x for x in (*region.inputs, *region.inner) if is_tensor(x)]
        real = [x for x in tensors if value(x).dtype.is_floating_point]
        if not all(map(nodes.count, tensors)):
            return "one of its tensors is empty"
        if others := {*map(nodes.dtype, real)} - {torch.float32, *HALVES}:
            return f"it computes in {str(others.pop()).removeprefix('torch.')}"
        if any(x > place for x in region.inputs):
            return "its first result is used before its last input is there"
        freed = region.freed
        settled = all(self.aliasing.is_settled(x, region.inner[0], freed) for x in region.inputs)
        if not settled or any(map(self.aliasing.is_changed, between)):
            return "one of its tensors is changed in place"
        if any(map(is_watched, between)):
            return "a value within it is returned or stored, and may need its gradient"
        if any(x.meta["modes"] != place.meta["modes"] for x in real if x in region.inner):
            return "gradients or autocast are switched within it"
        # Within a region, only a dropout draws random numbers.
        draws = [x for x in region.inner if (op(x) or "cut" in x.meta) and nodes.may_draw(x)]
        if any(x not in freed for x in draws):
            return "its dropout's result is also used elsewhere"
        if not all(has_shared_mask(x, any_size) for x in draws):
            return "its dropout keeps torch's own mask"
        if draws and any(map(nodes.may_draw, _between(draws[0], place))):
            return "it would draw random numbers in another order"
        return None

    def replace(self, old: Sequence[Node], inner: Sequence[Node], call: Call, **meta: Any) -> None:
        """The call gives the `old` results. It also makes the writes and the draws of `inner`."""
        with self.fx.inserting_before(place := min(old)):
            if call.inline:
                new = [whole := self.added(place, call.function, *call.args)]
            else:
                new = [whole := self.fx.call_function(call.function, call.args, call.kwargs)]
            if call.results:
                new = [self.fx.call_function(operator.getitem, (whole, i)) for i in range(len(old))]
        self.moved.update([whole, *new])
        self.ours.update([] if call.inline else [whole, *new])
        whole.meta = {**nodes.result_meta(place), "value": tuple(map(value, old))}
        for before, after in zip(old, new, strict=True):
            after.meta = nodes.result_meta(before)
            redirect(before, after)
        whole.meta |= {"draws": bool(call.rate), **meta}
        self.sweep([*inner, *new], set(inner))

    def added(self, place: Node, function: Callable[..., Any], *args: Any) -> Node:
        """`function(*args)` as new nodes before `place`. It may not ask for a tensor's sizes."""
        node, tracer = place.prev, fx.proxy.GraphAppendingTracer(self.fx)
        proxy: Any = tracer.proxy
        with self.fx.inserting_before(place):
            result = function(*map_arg(args, proxy))
        while (node := node.next) is not place:
            node.meta = {"modes": place.meta["modes"], "path": place.meta["path"]}
            self.refresh(node)
        return result.node

    def refresh(self, node: Node) -> None:
        """Gives a node with new arguments its new value."""
        with private_seeds(), self._fake_mode or nullcontext(), node.meta["modes"].applied():
            known = {x: nodes.zeros_for(x, symbolic=True) for x in node.all_input_nodes}
            node.meta = nodes.evaluate(node, known) | {"modes": node.meta["modes"]}

    def sweep(self, candidates: Iterable[Node], replaced: Container[Node] = ()) -> None:
        """Erases those of the nodes, and of their sources, that nothing needs."""
        waiting = list(candidates)
        while waiting:
            node = waiting.pop()
            is_unused = node not in self.erased and not node.users
            if is_unused and (node in replaced or _is_pure(node)):
                waiting += node.all_input_nodes
                self.fx.erase_node(node)
                self.erased.add(node)
