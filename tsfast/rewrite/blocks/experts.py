"""A loop that gives each expert the tokens that chose it, as one call of `moe_mlp`.

The loop's nodes select by a router's indices, and scatter their results into one tensor. They are
probed on a made-up routing, which the user's code never sees. Where that code has asked whether an
expert has tokens, the graph goes on checking for the same answer.
"""

import collections
import itertools
import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Node

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.aliasing import memories
from tsfast.rewrite.blocks import probing
from tsfast.rewrite.blocks.probing import is_real, name_of
from tsfast.rewrite.blocks.swap import Replacements, Unfit
from tsfast.rewrite.capture import calls
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.torch_tracer import lists_modules
from tsfast.rewrite.nodes import first, is_tensor, value
from tsfast.rewrite.probe import Probe
from tsfast.rewrite.report import Entry
from tsfast.rewrite.values import Value
from tsfast.runtime.compare import BLOCK, compare

KIND = "loop over experts"
_SELECTING = ("any", "nonzero", "unique", "one_hot", "bool", "scatter", "index_add", "index_put")
_ACTIVATIONS = ("relu", "gelu", "silu", "tanh", "sigmoid", "leaky_relu", "elu")
_CONSTANT = re.compile("(new_)?(zeros|ones|full)(_like)?|arange")


def has_experts(layer: nn.Module) -> bool:
    return lists_modules(layer) and any("expert" in name.lower() for name in layer._modules)


class Routing(NamedTuple):
    """How a loop uses the router's indices and its gates."""

    k: int
    experts: tuple[int, ...] | None  # those that it calls; None if the indices can name no others
    gates: str = "none"  # or "by slot", or "by expert"
    skips_negative_gates: bool = False


def renumbered(indices: Tensor, routing: Routing, path: str) -> Tensor:
    """Where each index is among the loop's experts. A token may choose each of them once."""
    indices = indices.reshape(-1, routing.k).long()
    if routing.experts is None:
        return indices
    chosen = indices[..., None] == indices.new_tensor(routing.experts)
    calls.expect(bool(chosen.any(2).all() and (chosen.sum(1) < 2).all()), True, path)
    return chosen.int().argmax(2)


def mixture_of(
    x: Tensor, gates: Tensor, indices: Tensor, layers: Any, activation: str, gate_half: int | None,
    routing: Routing, experts: Tensor,
) -> Tensor:  # fmt: skip
    """`layers` lists the experts' w1, b1, w2, b2 and w_gate. A w1 may hold the gate as one half."""
    indices = indices.reshape(-1, routing.k).long()
    x = x.reshape(len(indices), -1)
    gates = x.new_ones(indices.shape) if routing.gates == "none" else gates.reshape(len(x), -1)
    gates = gates.gather(1, indices) if routing.gates == "by expert" else gates
    gates = gates.relu() if routing.skips_negative_gates else gates
    stacked: list[Any] = [None if part[0] is None else torch.stack(part) for part in layers]
    w1, b1, w2, b2, w_gate = stacked
    if gate_half is not None:
        w_gate, w1 = w1.chunk(2, 1)[:: 1 - 2 * gate_half]
    return ops.moe_mlp(x, gates, experts, w1, b1, w2, b2, activation=activation, w_gate=w_gate)


def added_to(y: Tensor, start: Tensor | None, shape: Any, dtype: torch.dtype) -> Tensor:
    y = y.view(shape).to(dtype)
    return y if start is None else start + y


def _is_selection(node: Node) -> bool:
    """Whether its size depends on values."""
    return "selection" in node.meta


def _is_scatter(node: Node) -> bool:
    is_fixed = not _is_selection(node) and name_of(node) in ("setitem", "index_add", "index_put")
    return is_fixed and any(map(_is_selection, node.all_input_nodes))


def _is_choice(node: Node) -> bool:
    if not is_tensor(node) or nodes.dtype(node) not in (torch.int64, torch.int32):
        return False
    source = first(node) if name_of(node) == "getitem" else node
    return node.op == "placeholder" or name_of(source) in ("topk", "max", "argmax")


def _indices_for(scatter: Node) -> Node | None:
    selections = [x for x in scatter.all_input_nodes if _is_selection(x)]
    return max(filter(_is_choice, nodes.upstream(selections, lambda _: False)), default=None)


def _may_hide(node: Node, indices: Node) -> bool:
    """Whether it could do, at some routing, what no random one shows. A capacity is such a case."""
    name, source = name_of(node), first(node)
    if name == "getitem" and _is_selection(source):
        items = node.args[1] if isinstance(node.args[1], tuple) else node.args[1:]
        cuts = [x for x in items if type(x) is slice and x != slice(None)]
        return any(x.stop != (x.start or 0) + 1 for x in cuts)
    if name == "eq":
        return value(indices).memory not in set().union(*map(memories, node.all_input_nodes))
    if name in ("gt", "greater"):
        return node.args[1:] != (0,)
    if name == "where":
        return len(node.args) + len(node.kwargs) > 1
    return (name not in _SELECTING and not probing.is_smooth(node)) or name == "detach"


def _activation(node: Node) -> str | None:
    if not _is_selection(node) or name_of(node) not in _ACTIVATIONS:
        return None
    return "gelu_tanh" if "tanh" in (*node.args[1:], *node.kwargs.values()) else name_of(node)


class _Expert(NamedTuple):
    layers: tuple[Any, ...]  # as `mixture_of` takes them
    activation: str
    gate_half: int | None


def _expert(steps: list[Node]) -> _Expert:
    """From the nodes of one call of it."""
    linears, activations = (
        [x for x in steps if name_of(x) == "linear"],
        [*filter(_activation, steps)],
    )
    if len(activations) != 1 or len(linears) not in (2, 3):
        raise Unfit("its experts are not MLPs with a usual activation")
    *ups, down = linears
    gate, half = first(activations[0]), None
    if piece := nodes.piece(gate):
        gate, half = piece[0], int(piece[2].start > 0)
    up = next((x for x in ups if x is not gate), gate)
    given: list[Any] = [nodes.arguments(x) for x in (up, down, gate)]
    layers = [given[i][name] for i in (0, 1) for name in ("weight", "bias")]
    w_gate = given[2]["weight"] if len(ups) == 2 else None
    return _Expert((*layers, w_gate), _activation(activations[0]) or "", half)


class _Loop:
    def __init__(self, indices: Node, scatters: list[Node], done: Replacements) -> None:
        self.indices, self.scatters, self.done = indices, scatters, done
        self.path, self.start, self.last = (
            scatters[0].meta["path"],
            first(scatters[0]),
            scatters[-1],
        )
        self.result = self.last if is_tensor(self.last) else first(self.last)
        self.routed = {indices}
        for node in nodes.upstream(scatters, lambda x: x < indices):
            self.routed.update([node] if self.routed.intersection(node.all_input_nodes) else [])
        self.steps = nodes.upstream(scatters, self._is_given)

    def _is_given(self, node: Node) -> bool:
        """Whether the probe makes up its value."""
        if node is self.indices or node.op == "placeholder":
            return True
        is_view = nodes.is_view(node) and is_tensor(first(node)) and not node.meta["writes"]
        is_view = is_view and probing.is_smooth(node) and name_of(node) != "detach"
        return not (node in self.routed or is_view or _CONSTANT.fullmatch(name_of(node)))

    def _check_steps(self) -> None:
        suspects = [x for x in self.steps if not _activation(x) and _may_hide(x, self.indices)]
        if any(name_of(x) == "dropout" for x in suspects):
            raise Unfit("one kernel would draw other masks than its experts' dropouts do")
        probing.check_operators(map(name_of, suspects), {})
        totals, begin = {self.start, *self.scatters}, min(filter(_is_selection, self.steps))
        shared, inside = set().union(*map(memories, totals)), set(self.steps)
        for node in self.done.trace.graph.nodes:
            is_during = begin < node < self.last and node not in inside
            reads = not totals.isdisjoint(node.all_input_nodes) and node not in inside
            is_alias = node < self.last and node not in totals and memories(node) & shared
            is_early = reads and self.scatters[0] < node < self.last
            if is_alias or is_early or (is_during and node.meta["writes"]):
                raise Unfit("its loop also does something else with its tensors")
        if self.start.op == "placeholder" or not all(first(x) in totals for x in self.scatters):
            raise Unfit("its loop does not add the experts' results to one tensor of its own")

    def _experts(self) -> dict[int, _Expert]:
        """By the number in their path. A loop over slots calls each of them several times."""
        found: dict[int, _Expert] = {}

        def number_of(node: Node) -> int | None:
            digits = re.search(r"\d+", node.meta["path"].removeprefix(self.path))
            return int(digits[0]) if digits else None

        for number, steps in itertools.groupby(filter(_is_selection, self.steps), number_of):
            if number is not None and found.setdefault(number, one := _expert([*steps])) != one:
                raise Unfit("its experts are not MLPs with a usual activation")
        if any(number_of(x) is None for x in self.steps if _activation(x)):
            raise Unfit("its loop has an activation outside the experts")
        if len({(x.activation, x.gate_half) for x in found.values()}) != 1:
            raise Unfit("its experts are not MLPs of one kind")
        return dict(sorted(found.items()))

    def _probed(self, experts: list[int], k: int) -> Probe:
        """On a routing in which each expert has tokens in each slot."""
        probe, like = Probe(self.done.of_model), value(self.indices)
        places = torch.rand(like.count // k, len(experts), generator=probe.generator).argsort(1)
        every = torch.arange(len(experts))
        if len(places) < len(experts) or k > len(experts):
            raise Unfit("it has fewer tokens than experts")
        places[: len(experts)] = (every[:, None] + every) % len(experts)
        routing = torch.tensor(experts)[places[:, :k]].view(like.sizes)
        probe.values[self.indices] = routing.to(like.device, like.dtype)
        if self.start not in self.steps:
            self.first_total = probe[self.start].clone()
        probe.run(self.steps)
        return probe

    def _proved(self, experts: dict[int, _Expert]) -> tuple[Any, Node | None]:
        """The arguments of `mixture_of`, and what its result is added to."""
        tokens = math.prod(nodes.sizes(self.result)[:-1])
        k, numbers = nodes.count(self.indices) // tokens, tuple(experts)
        probe, one = self._probed(list(numbers), k), experts[numbers[0]]
        scores = first(first(self.indices) if name_of(self.indices) == "getitem" else self.indices)
        is_complete = scores is not None and numbers == tuple(range(nodes.sizes(scores)[-1]))
        skips = any(name_of(x) in ("gt", "greater") and is_real(first(x)) for x in self.steps)
        routing = Routing(k, None if is_complete else numbers, "none", skips)
        layers = [list(part) for part in zip(*(x.layers for x in experts.values()), strict=True)]
        fixed = [x for x in sorted(probe.values) if is_tensor(x) and not _is_selection(x)]
        widths = collections.defaultdict(list)
        for x in fixed:
            if is_real(x) and not value(x).is_weight and x not in (self.start, *self.scatters):
                widths[nodes.count(x) / tokens].append(x)
        gates = [(x, "by slot") for x in widths[k]] + [(self.indices, "none")]
        gates += [(x, "by expert") for n, found in widths.items() for x in found if n > numbers[-1]]
        starts = (
            [None] if name_of(self.start).endswith(("zeros", "zeros_like")) else [self.start, None]
        )
        chosen = probe.call(renumbered, (self.indices, routing, self.path))
        for x, (gate, form) in itertools.product(widths[nodes.sizes(layers[0][0])[1]], gates):
            args = x, gate, self.indices, layers, *one[1:], routing._replace(gates=form)
            y = probe.call(mixture_of, (*args, chosen)).view(probe[self.result].shape)
            for start in starts:
                total = y if start is None else y + self.first_total
                if not compare(total, probe[self.result], BLOCK[0]):
                    return args, start
        raise Unfit("its output differs from the kernel's")

    def replace(self) -> None:
        self._check_steps()
        modes = probing.checked_modes(self.steps)
        try:
            args, start = self._proved(self._experts())
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError, ZeroDivisionError):
            raise Unfit("it does not have the parts or the sizes that such a loop has") from None
        probing.check_inputs(self.steps, self.scatters, (args, self.start))
        like, after = value(self.result), self.last.next
        rows = nodes.count(self.indices) // args[-1].k, args[-1].k
        chosen = Value.of(torch.empty(rows, dtype=torch.int64, device=like.device))
        with self.done.trace.graph.inserting_before(after):
            experts = self.done.add(
                renumbered, (self.indices, args[-1], self.path), self.indices, value=chosen
            )
            y = self.done.add(mixture_of, (*args, experts), self.result, modes=modes)
            total = self.done.add(added_to, (y, start, like.sizes, like.dtype), self.result)
        for old in {
            self.result,
            *(x for x in (self.start, *self.scatters) if like.memory in memories(x)),
        }:
            self.done.redirect(old, total, lambda user: user >= after)
        gone = set[Node]()
        for node in reversed(self.steps):
            is_replaced = node in self.scatters or _is_selection(node) or not node.meta["writes"]
            gone.update([node] if is_replaced and gone.issuperset(node.users) else [])
        self.done.erase(sorted(gone))


def replace_loops(done: Replacements) -> None:
    """Raises `Uncapturable` if a size still depends on values, other than in a check."""
    graph, reason = done.trace.graph, calls.DEPENDS_ON_VALUES
    for indices, scatters in itertools.groupby(
        list(filter(_is_scatter, graph.nodes)), _indices_for
    ):
        if indices is not None:
            loop = _Loop(indices, list(scatters), done)
            try:
                loop.replace()
            except Unfit as unfit:
                reason = f"its {KIND} fits no kernel: {unfit}"
                break
            done.report.swapped.append(Entry(loop.path, KIND, ""))
    for node in filter(_is_selection, graph.nodes):
        is_checked = all(_is_selection(x) or name_of(x).startswith("expect") for x in node.users)
        if not is_checked or name_of(node) == "linear":
            refusal = Uncapturable(reason)
            refusal.place, refusal.path = node.meta["selection"], node.meta["path"]
            raise refusal
