"""The tensors that a traced call uses: their nodes, their copies, and which of them it saves."""

import weakref
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.autograd.graph import saved_tensors_hooks
from torch.fx import Node

from tsfast.host import private
from tsfast.host.interception import saved_tensor_hooks
from tsfast.rewrite.capture.guards import Slot
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.values import ANY_ARGUMENT, Modes, Value, meta_for, new_memory
from tsfast.runtime.recorder import span_of


def copy_of(x: Tensor, is_tracked: bool = False) -> Tensor:
    """A copy with the same strides, even where those leave gaps or overlap.

    Args:
        is_tracked: the copy requires a gradient. It is no leaf, so that it can be written to.
    """
    memory = x.detach().as_strided([span_of(x)], [1])
    copy = memory - memory.new_zeros((), requires_grad=True) if is_tracked else memory.clone()
    return copy.as_strided(x.shape, x.stride())


def working_copy(x: Tensor) -> Tensor:
    """It behaves as x does, but neither a write nor a gradient reaches x."""
    with torch.inference_mode(False), torch.enable_grad():
        return copy_of(x, is_tracked=x.requires_grad)


def check_plain(x: Tensor) -> None:
    if nn.parameter.is_lazy(x):
        raise Uncapturable("a lazy layer has no weights yet", lasting=False)
    plain = type(x) in (Tensor, nn.Parameter) and x.layout is torch.strided
    if not plain or x.is_nested or x.is_quantized or x.is_conj() or x.is_neg() or x.is_meta:
        raise Uncapturable("it uses a tensor subclass, or a sparse or quantized tensor")


def noting_saved(found: weakref.WeakSet[torch.UntypedStorage]) -> saved_tensors_hooks:
    """Hooks that add to `found` what a torch call saves for backward, and change nothing else."""
    pack, unpack = (saved_tensor_hooks() or (_with_version, _if_unchanged))[:2]

    def note(x: Tensor) -> Any:
        if not (x.is_sparse or x.is_mkldnn):
            found.add(x.untyped_storage())
        return pack(x)

    return saved_tensors_hooks(note, unpack)


def _with_version(x: Tensor) -> tuple[Tensor, int]:
    return x.detach(), private.version_of(x)


def _if_unchanged(packed: tuple[Tensor, int]) -> Tensor:
    """torch skips this check for a tensor that hooks have saved."""
    x, version = packed
    if (now := private.version_of(x)) != version:
        raise RuntimeError(
            "one of the variables needed for gradient computation has been modified by an inplace "
            f"operation: a tensor of shape {list(x.shape)} is at version {now}; "
            f"expected version {version} instead"
        )
    return x


class TensorNodes:
    """The node of each tensor that the call uses. Those from outside become the graph's inputs:
    first the arguments' tensors, then those in `slots`, in the order of their first use.

    Args:
        on_copies: torch's calls get a copy of each tensor that the pass did not make itself.
    """

    def __init__(self, graph: fx.Graph, state: State, on_copies: bool) -> None:
        self.graph, self.state, self.on_copies = graph, state, on_copies
        self.slots: list[list[Slot]] = []  # for each input after the arguments, all that hold it
        self.inputs: dict[Node, Any] = {}
        self.before: dict[Node, Tensor] = {}  # the first values of inputs that are no weights
        self._modes = Modes.now()
        self._memories: dict[int, int] = {}  # of the model's tensors, by storage
        self._nodes: dict[int, tuple[weakref.ref[Tensor], Node | None]] = {}
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}
        self._rates: dict[int, Node] = {}

    def bind(self, x: Tensor, node: Node | None) -> None:
        self._nodes[id(x)] = weakref.ref(x), node

    def is_known(self, x: Tensor) -> bool:
        return id(x) in self._nodes and self._nodes[id(x)][0]() is x

    def is_input(self, value: Value) -> bool:
        """Whether it is an input of the graph, or a view of one."""
        return value.memory == ANY_ARGUMENT or value.memory in self._memories.values()

    def shares_memory(self, x: Tensor) -> bool:
        known = [ref() for ref, _ in self._nodes.values()]
        return private.storage_key(x) in [private.storage_key(y) for y in known if y is not None]

    def known_node(self, x: Tensor) -> Node | None:
        return self._nodes[id(x)][1] if self.is_known(x) else None

    def node_of(self, x: Tensor) -> Node | None:
        """None if the tensor came from no call and from no attribute."""
        if not self.is_known(x) and (slots := self.state.tensors.get(id(x))):
            self.add_input(x, slots)
        return self.known_node(x)

    def working(self, x: Tensor) -> Tensor:
        """What torch's calls get in place of x."""
        if self.on_copies and id(x) not in self._copies and not self.is_known(x):
            check_plain(x)
            self._copies[id(x)] = x, working_copy(x)  # x stays, so that its id is not used again
        return self._copies[id(x)][1] if id(x) in self._copies else x

    def add_input(self, x: Tensor, slots: list[Slot]) -> None:
        """An argument has no slots. Any input but a parameter or buffer may be a view of one."""
        check_plain(x)
        name, memory = "x", ANY_ARGUMENT
        if slots:
            name = slots[0].name if slots[0].name.isidentifier() else "tensor"
            is_registered = any(id(slot.holder) in self.state.registries for slot in slots)
            memory = new_memory() if is_registered else ANY_ARGUMENT
            memory = self._memories.setdefault(private.storage_key(x), memory)
            self.slots.append(slots)
        node = self._placeholder(name, Value.of(x, memory), self.working(x))
        if self.on_copies or not isinstance(x, nn.Parameter):
            self.before[node] = x if self.on_copies else copy_of(x)
        self.bind(x, node)

    def rate_of(self, layer: nn.Dropout) -> Node:
        if id(layer) not in self._rates:
            self._rates[id(layer)] = self._placeholder("p", layer.p, layer.p)
            self.slots.append([Slot(vars(layer), "p", "p", layer.p)])
            self.state.watch("p", lambda own: 0 < own["p"] < 1, vars(layer))
        return self._rates[id(layer)]

    def _placeholder(self, name: str, value: Any, given: Any) -> Node:
        with self.graph.inserting_after(next(reversed(self.inputs), None)):
            node = self.graph.placeholder(name)
        node.meta = meta_for(value, self._modes)
        self.inputs[node] = given
        return node
