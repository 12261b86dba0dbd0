"""A loop that gives each expert the tokens that chose it, as one call of `moe_mlp`.

The loop's nodes select by a router's indices, and scatter their results into one tensor. They are
probed on a made-up routing, which the user's code never sees. Where that code has asked whether an
expert has tokens, the graph goes on checking for the same answer.
"""

import itertools
import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Node

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.aliasing import memories, redirect
from tsfast.rewrite.blocks import probing
from tsfast.rewrite.blocks.probing import is_real, name_of
from tsfast.rewrite.blocks.swap import Unfit
from tsfast.rewrite.capture import calls
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.torch_tracer import lists_modules
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.graph import Call, Graph
from tsfast.rewrite.nodes import first, is_tensor, value
from tsfast.rewrite.probe import Probe
from tsfast.rewrite.report import Entry
from tsfast.runtime.compare import BLOCK, compare

KIND = "loop over experts"
_SELECTING = ("any", "nonzero", "unique", "one_hot", "bool", "scatter", "index_add", "index_put")
_CONSTANT = re.compile("(new_)?(zeros|ones|full)(_like)?|arange")


def has_experts(layer: nn.Module) -> bool:
    return lists_modules(layer) and any("expert" in name.lower() for name in layer._modules)


class Mixture(NamedTuple):
    """How a loop uses the router's indices and its gates, and what its experts are."""

    k: int
    experts: tuple[int, ...] | None  # those that it calls; None if the indices can name no others
    gates: str  # "by slot", "by expert" or "none"
    skips_negative_gates: bool
    activation: str
    gate_half: int | None  # of w1, where that also holds the gate
    path: str


def mixture_of(
    x: Tensor, gates: Tensor, indices: Tensor, layers: Any, how: Mixture, start: Tensor | None,
    shape: Any, dtype: torch.dtype,
) -> Tensor:  # fmt: skip
    """`layers` lists the experts' w1, b1, w2, b2 and w_gate. The result is added to `start`."""
    indices = indices.reshape(-1, how.k).long()
    x = x.reshape(len(indices), -1)
    gates = x.new_ones(indices.shape) if how.gates == "none" else gates.reshape(len(x), -1)
    gates = gates.gather(1, indices) if how.gates == "by expert" else gates
    gates = gates.relu() if how.skips_negative_gates else gates
    if how.experts is not None:  # a token may choose only those, and each of them once
        chosen = indices[..., None] == indices.new_tensor(how.experts)
        calls.expect(bool(chosen.any(2).all() and (chosen.sum(1) < 2).all()), True, how.path)
        indices = chosen.int().argmax(2)
    stacked: list[Any] = [None if part[0] is None else torch.stack(part) for part in layers]
    w1, b1, w2, b2, w_gate = stacked
    if how.gate_half is not None:
        w_gate, w1 = w1.chunk(2, 1)[:: 1 - 2 * how.gate_half]
    y = ops.moe_mlp(x, gates, indices, w1, b1, w2, b2, activation=how.activation, w_gate=w_gate)
    return y.view(shape).to(dtype) if start is None else start + y.view(shape).to(dtype)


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
    if not _is_selection(node) or name_of(node) not in nodes.ACTIVATIONS:
        return None
    return "gelu_tanh" if "tanh" in (*node.args[1:], *node.kwargs.values()) else name_of(node)


class _Expert(NamedTuple):
    layers: tuple[Any, ...]  # as `mixture_of` takes them
    activation: str
    gate_half: int | None


def _expert(steps: list[Node]) -> _Expert:
    """From the nodes of one call of it."""
    linears = [x for x in steps if name_of(x) == "linear"]
    activations = [x for x in steps if _activation(x)]
    if len(activations) != 1 or len(linears) not in (2, 3):
        raise Unfit("its experts are not MLPs with a usual activation")
    *ups, down = linears
    gate, half = first(activations[0]), None
    if piece := nodes.piece(gate):
        gate, half = piece[0], int(piece[2].start > 0)
    up = next((x for x in ups if x is not gate), gate)
    given = [nodes.arguments(x) for x in (up, down, gate)]
    layers = [given[i][name] for i in (0, 1) for name in ("weight", "bias")]
    w_gate = given[2]["weight"] if len(ups) == 2 else None
    return _Expert((*layers, w_gate), _activation(activations[0]) or "", half)


class _Loop:
    def __init__(self, indices: Node, scatters: list[Node]) -> None:
        self.indices, self.scatters, self.last = indices, scatters, scatters[-1]
        self.path, self.start = scatters[0].meta["path"], first(scatters[0])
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
        for node in self.last.graph.nodes:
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

    def _made_up_routing(self, experts: tuple[int, ...], k: int, probe: Probe) -> Tensor:
        """Each expert has tokens in each slot."""
        like, every = value(self.indices), torch.arange(len(experts))
        places = torch.rand(like.count // k, len(experts), generator=probe.generator).argsort(1)
        if len(places) < len(experts) or k > len(experts):
            raise Unfit("it has fewer tokens than experts")
        places[: len(experts)] = (every[:, None] + every) % len(experts)
        return torch.tensor(experts)[places[:, :k]].view(like.sizes).to(like.device, like.dtype)

    def _proved(self, experts: dict[int, _Expert], probe: Probe) -> Call:
        """Tries each tensor of a fitting size as the tokens and as the gates."""
        like, numbers = value(self.result), tuple(experts)
        tokens = math.prod(like.sizes[:-1])
        k = nodes.count(self.indices) // tokens
        probe.values[self.indices] = self._made_up_routing(numbers, k, probe)
        before = {} if self.start in self.steps else {self.start: probe[self.start].clone()}
        probe.run(self.steps)
        wanted = probe[self.result]
        probe.values |= before  # the loop may have added to it in place

        scores = first(first(self.indices) if name_of(self.indices) == "getitem" else self.indices)
        is_complete = scores is not None and numbers == tuple(range(nodes.sizes(scores)[-1]))
        skips = any(name_of(x) in ("gt", "greater") and is_real(first(x)) for x in self.steps)
        layers = [list(part) for part in zip(*(x.layers for x in experts.values()), strict=True)]
        fixed = [x for x in sorted(probe.values) if is_real(x) and not _is_selection(x)]
        others = [x for x in fixed if is_tensor(x) and x not in (self.start, *self.scatters)]
        widths = {x: nodes.count(x) / tokens for x in others if not value(x).is_weight}
        inputs = [x for x, width in widths.items() if width == nodes.sizes(layers[0][0])[1]]
        gates = [(x, "by slot") for x, width in widths.items() if width == k]
        gates += [(self.indices, "none")]
        gates += [(x, "by expert") for x, width in widths.items() if width > numbers[-1]]
        for x, (gate, form), start in itertools.product(inputs, gates, (*before, None)):
            known = None if is_complete else numbers
            how = Mixture(k, known, form, skips, *experts[numbers[0]][1:], self.path)
            args = x, gate, self.indices, layers, how, start, like.sizes, like.dtype
            if not compare(probe.call(mixture_of, args), wanted, BLOCK[0]):
                return Call(mixture_of, *args)
        raise Unfit("its output differs from the kernel's")

    def replace(self, graph: Graph, of_model: dict[Node, Any]) -> None:
        self._check_steps()
        modes = probing.checked_modes(self.steps)
        try:
            call = self._proved(self._experts(), Probe(of_model))
        except probing.MISFITS:
            raise Unfit("it does not have the parts or the sizes that such a loop has") from None
        probing.check_inputs(self.steps, self.scatters, (call.args, self.start))
        own = {*self.scatters, *filter(_is_selection, self.steps)}
        inner = [x for x in self.steps if x in own or not x.meta["writes"]]
        graph.saved_time += time_in_torch(inner) / 2
        self.last.meta["value"] = like = value(self.result)  # an assignment has none
        for total in (self.start, *self.scatters[:-1]):
            if like.memory in memories(total):
                redirect(total, self.last, lambda user: user > self.last)
        graph.replace([self.last], inner, call, modes=modes, writes=[])
        graph.report.swapped.append(Entry(self.path, KIND, ""))


def replace_loops(graph: Graph, of_model: dict[Node, Any]) -> None:
    """Raises `Uncapturable` if a size still depends on values, other than in a check."""
    reason, every = calls.DEPENDS_ON_VALUES, filter(_is_scatter, graph.nodes())
    try:
        for indices, scatters in itertools.groupby(list(every), _indices_for):
            if indices is not None:
                _Loop(indices, list(scatters)).replace(graph, of_model)
    except Unfit as unfit:
        reason = f"its {KIND} fits no kernel: {unfit}"
    for node in filter(_is_selection, graph.nodes()):
        is_checked = all(_is_selection(x) or name_of(x).startswith("expect") for x in node.users)
        if not is_checked or name_of(node) == "linear":
            raise Uncapturable(reason, place=node.meta["selection"], path=node.meta["path"])
