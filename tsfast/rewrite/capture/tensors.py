"""Finds the node of each tensor that a call uses, and gives those from outside an input node."""

import dataclasses
import weakref
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.fx import Node

from tsfast.host import private
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import Slot
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.values import ANY_ARGUMENT, Modes, Value


def copy_of(x: Tensor) -> Tensor:
    """With the same strides, even where those leave gaps or overlap."""
    x = x.detach()
    if not x.numel():
        return x.clone()
    span = 1 + sum((n - 1) * stride for n, stride in zip(x.shape, x.stride(), strict=True))
    return x.as_strided([span], [1]).clone().as_strided(x.shape, x.stride())


class _Tracked(torch.autograd.Function):
    """Makes a tensor need a gradient without making it a leaf, which could not be written to."""

    @staticmethod
    def forward(ctx: Any, _: Tensor, held: list[Tensor]) -> Tensor:
        return held[0].detach()

    @staticmethod
    def backward(ctx: Any, *_: Any) -> tuple[None, None]:
        return None, None


def working_copy(x: Tensor) -> Tensor:
    """It behaves as x does, but neither a write nor a gradient reaches x."""
    with torch.inference_mode(False), torch.enable_grad():
        if x.requires_grad:
            return _Tracked.apply(torch.empty(0, requires_grad=True), [copy_of(x)])
        return copy_of(x)


def check_plain(x: Tensor) -> None:
    if nn.parameter.is_lazy(x):
        raise Uncapturable("a lazy layer has no weights yet", lasting=False)
    plain = type(x) in (Tensor, nn.Parameter) and x.layout is torch.strided
    if not plain or x.is_nested or x.is_quantized or x.is_conj() or x.is_neg() or x.is_meta:
        raise Uncapturable("it uses a tensor subclass, or a sparse or quantized tensor")


class Tensors:
    """The graph's inputs are the arguments' tensors, then `slots` in order of first use.

    Args:
        on_copies: torch's calls get a copy of each tensor that the pass did not make itself.
    """

    def __init__(self, graph: fx.Graph, state: State, on_copies: bool) -> None:
        self.graph, self.state, self.on_copies = graph, state, on_copies
        self.slots: list[list[Slot]] = []  # for each input after the arguments, all that hold it
        self.inputs: dict[Node, Any] = {}
        self.before: dict[Node, Tensor] = {}  # the first values of inputs that are no weights
        self.outside: set[int] = {ANY_ARGUMENT}  # the memories of the inputs
        self._modes = Modes.now()
        self._nodes: dict[int, tuple[weakref.ref[Tensor], Node | None]] = {}
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}
        self._memories: dict[int, int] = {}
        self._rates: dict[int, Node] = {}

    def add_argument(self, x: Tensor) -> None:
        check_plain(x)
        self._add_tensor("x", x, Value.of(x, ANY_ARGUMENT))

    def bind(self, x: Tensor, node: Node | None) -> None:
        self._nodes[id(x)] = weakref.ref(x), node

    def is_known(self, x: Tensor) -> bool:
        known = self._nodes.get(id(x))
        return known is not None and known[0]() is x

    def shares_memory(self, x: Tensor) -> bool:
        known = [ref() for ref, _ in self._nodes.values()]
        return private.storage_key(x) in [private.storage_key(y) for y in known if y is not None]

    def known_node(self, x: Tensor) -> Node | None:
        return self._nodes[id(x)][1] if self.is_known(x) else None

    def node_of(self, x: Tensor) -> Node | None:
        """None if the tensor came from no call and from no attribute."""
        is_new = not self.is_known(x) and id(x) in self.state.tensors
        return self._from_model(x) if is_new else self.known_node(x)

    def working(self, x: Tensor) -> Tensor:
        """What torch's calls get in place of x."""
        if self.on_copies and id(x) not in self._copies and not self.is_known(x):
            check_plain(x)
            self._copies[id(x)] = x, working_copy(x)  # x stays, so that its id is not used again
        return self._copies[id(x)][1] if id(x) in self._copies else x

    def rate_of(self, layer: nn.Dropout) -> Node:
        if id(layer) not in self._rates:
            self._rates[id(layer)] = self._add_input("p", layer.p, layer.p)
            self.slots.append([Slot(vars(layer), "p", layer.p, "p", layer)])
            self.state.watch("p", lambda own: 0 < own["p"] < 1, vars(layer))
        return self._rates[id(layer)]

    def _add_input(self, name: str, value: Any, given: Any) -> Node:
        with self.graph.inserting_after(next(reversed(self.inputs), None)):
            node = self.graph.placeholder(name)
        node.meta = {"value": value, "writes": [], "modes": self._modes, "path": ""}
        self.inputs[node] = given
        return node

    def _add_tensor(self, name: str, x: Tensor, value: Value) -> Node:
        node = self._add_input(name, value, self.working(x))
        if self.on_copies or not value.is_weight:
            self.before[node] = x if self.on_copies else copy_of(x)
        self.bind(x, node)
        return node

    def _from_model(self, x: Tensor) -> Node:
        check_plain(x)
        slots = self.state.tensors[id(x)]
        registries = [getattr(s.owner, n, None) for s in slots for n in ("_parameters", "_buffers")]
        is_registered = any(slot.holder is holder for slot in slots for holder in registries)
        value = Value.of(x, None if is_registered else ANY_ARGUMENT)
        memory = self._memories.setdefault(private.storage_key(x), value.memory)
        self.slots.append(slots)
        self.outside.add(memory)
        name = slots[0].name if slots[0].name.isidentifier() else "tensor"
        return self._add_tensor(name, x, dataclasses.replace(value, memory=memory))
