"""Proves a block's nodes equal to a replacement, without running any of the user's code.

Smooth functions that agree on random inputs are equal. A `clamp`, a `where`, a branch or a random
draw could hide from such a probe, so a replacement must account for each operator of that kind.
"""

import collections
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate, map_arg

from tsfast.backends import select
from tsfast.host import private
from tsfast.ops.dropout import private_seeds
from tsfast.reference.precision import HALVES
from tsfast.rewrite import nodes
from tsfast.rewrite.aliasing import memories
from tsfast.rewrite.blocks.swap import Block, Replacements, Swap, Unfit
from tsfast.rewrite.capture.tensors import copy_of
from tsfast.rewrite.masks import shared_masks
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.rewrite.values import Modes
from tsfast.runtime.compare import BLOCK, compare
from tsfast.runtime.trees import leaves

_SMOOTH = re.compile(
    "[ri]?(add|sub|mul|div|pow)|neg|square|r?sqrt|exp|tanh|sigmoid|softmax|sum|mean|var|std|var_mean"
    "|matmul|einsum|linear|conv[12]d|avg_pool1d|fft_i?r?fft|i?stft|hann_window|complex|real|imag|conj"
    "|view_as_(real|complex)|cat|stack|[gs]etitem|gather|index_select|select|narrow|unfold|roll|flip"
    "|permute|transpose|movedim|m?T|t|reshape|(un)?flatten|(un)?squeeze|unbind|split|chunk|pad"
    "|repeat|expand(_as)?|contiguous|clone|to|c?float|long|type(_as)?|detach|arange|tensor"
    "|(new_)?(zeros|ones|empty|full)(_like)?"
)
_LARGEST_INDEX = 2**30  # so that no modulus can hide


def name_of(node: Node) -> str:
    return nodes.op(node).strip("_") or getattr(node.target, "__name__", "")


def is_real(node: Any) -> bool:
    return any(x.dtype.is_floating_point or x.dtype.is_complex for x in nodes.tensors(node))


def is_smooth(node: Node) -> bool:
    name, source = name_of(node), nodes.first(node)
    if name == "abs":
        return nodes.dtype(source).is_complex
    is_cast = name in ("to", "long", "type", "type_as")
    rounds = is_cast and is_real(source) and not is_real(node)
    return node.target is copy_of or bool(nodes.op(node) and _SMOOTH.fullmatch(name) and not rounds)


def check_operators(names: Iterable[str], accounted_for: Mapping[str, float]) -> None:
    for name, count in collections.Counter(names).items():
        if name.startswith("expect"):
            raise Unfit("it branches on a tensor's values")
        if count > accounted_for.get(name, 0):
            raise Unfit(f"it calls `{name}`, which the kernel would leave out")


def check_inputs(steps: Sequence[Node], results: Sequence[Node], args: Any) -> None:
    """The steps may use the values of no tensor that the replacement does not take.

    Such a tensor may be neutral now, like a mask of ones, and change later.
    """
    taken: list[Node] = []
    map_arg(args, taken.append)
    left_out = {x for node in steps for x in node.all_input_nodes if is_tensor(x)} - {
        *steps,
        *taken,
    }
    for node in steps:
        takes_a_shape = re.fullmatch("new_.*|.*_like", name_of(node))
        sources = [nodes.first(node)] if name_of(node).endswith("_as") else node.all_input_nodes
        if node not in taken and not takes_a_shape and not left_out.isdisjoint(sources):
            if node in results or node.meta["writes"]:
                raise Unfit("it uses a tensor that the kernel would leave out")
            left_out.add(node)


def checked_modes(steps: Sequence[Node]) -> Modes:
    """Those for the replacement. It has no autocast if one of the steps has none."""
    tensors = [value(x) for x in steps if is_tensor(x)]
    if any(x.dtype in (torch.float64, torch.complex128) for x in tensors) or not tensors[-1].count:
        raise Unfit("it computes in float64, or on empty tensors")
    if len({x.meta["modes"].grad for x in steps if is_tensor(x)}) != 1:
        raise Unfit("gradients are switched within it")
    if select(torch.empty(0, device=tensors[-1].device)) == "reference":
        raise Unfit("no kernel runs on its device")
    return min((x.meta["modes"] for x in steps if is_tensor(x)), key=lambda x: len(x.autocast))


class Probe:
    """Runs nodes in float32, on random arguments and on the model's tensors with some noise."""

    def __init__(self, done: Replacements, scale: float = 1.0, learns: bool = False) -> None:
        self.values: dict[Node, Any] = {}
        self.generator = torch.Generator().manual_seed(0)
        self._done, self._scale, self._learns = done, scale, learns

    def __getitem__(self, node: Any) -> Any:
        if not isinstance(node, Node):
            return torch.float32 if type(node) is torch.dtype and node in HALVES else node
        if node not in self.values:
            self.values[node] = self._stand_in(node) if is_tensor(node) else value(node)
        return self.values[node]

    def noise(self, like: Tensor) -> Tensor:
        drawn = torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device="cpu")
        return drawn.to(like.device)

    def _stand_in(self, node: Node) -> Tensor:
        like, given = value(node), self._done.of_model.get(node)
        if not is_real(node):
            drawn = torch.randint(
                -_LARGEST_INDEX, _LARGEST_INDEX, like.sizes, generator=self.generator
            )
            return drawn.to(like.device, like.dtype) if given is None else given
        x = like.empty().to(self[like.dtype])
        if given is None:
            x.copy_(self._scale * (self.noise(x) + 0.5))
        else:  # a start value of zero or one would hide a difference
            x.copy_(given.detach())
            is_even = bool((x == x.flatten()[0]).all())
            size = 0.1 if is_even else x.abs().mean() * (0.1 if like.is_weight else 1e-4)
            x.add_(size * self.noise(x))
        return x.requires_grad_(self._learns and like.requires_grad)

    def call(self, function: Callable[..., Any], args: Any) -> Any:
        with private_seeds(), torch.set_grad_enabled(self._learns):
            return function(*map_aggregate(args, self.__getitem__))

    def run(self, steps: Iterable[Node]) -> None:
        with private_seeds(), shared_masks(any_size=True), torch.set_grad_enabled(self._learns):
            for node in steps:
                args, kwargs = map_aggregate((node.args, node.kwargs), self.__getitem__)
                self.values[node] = nodes.called(node, *args, **kwargs)

    def gradients(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        inputs = [x for x in self.values.values() if isinstance(x, Tensor) and x.is_leaf]
        inputs, live = ([x for x in xs if x.requires_grad] for xs in (inputs, outputs))
        self.generator.manual_seed(1)
        incoming = [*map(self.noise, live)]
        found = private.gradients(live, inputs, incoming, retain_graph=True) if live else []
        return [x * 0 if g is None else g for x, g in zip(inputs, found, strict=False)]


def _positions(probe: Probe, used: list[Node], ours: list[Tensor]) -> list[int]:
    """For each value of the block's that is used afterwards, where the replacement gives it."""
    theirs, positions = [probe[x] for x in used], []
    for y in theirs:
        equal = (i for i, x in enumerate(ours) if not compare(x, y, BLOCK[0]))
        positions.append(next(equal, -1))
    if -1 in positions:
        raise Unfit("its output differs from the kernel's")
    found = [ours[i] for i in positions]
    learn_alike = [x.requires_grad for x in found] == [y.requires_grad for y in theirs]
    if not learn_alike or compare(probe.gradients(found), probe.gradients(theirs), BLOCK[1]):
        raise Unfit("its gradients differ from the kernel's")
    return positions


def _proved_guess(
    swap: Swap, block: Block, used: list[Node], done: Replacements
) -> tuple[Any, Any, list[int], bool]:
    """The function, its arguments, the positions of `used` in its result, and if it is a tuple."""
    # Equal smooth functions have equal gradients, unless one of them cuts a gradient off.
    learns = "detach" in map(name_of, block.steps)
    guesses = [(x.function, map_aggregate(x.args, done.node_of)) for x in swap.guesses(block)]
    proved: list[Any] = [(*guess, None, False) for guess in guesses]
    for scale in swap.scales(block):
        probe, earlier, proved = Probe(done, scale, learns), proved, []
        probe.run(block.steps)
        swap.check(block, probe.__getitem__)
        for function, args, positions, _ in earlier:
            try:
                result = probe.call(function, args)
                found = _positions(probe, used, leaves(result))
            except Unfit as unfit:
                failure = str(unfit)
            else:
                is_steady = positions in (None, found)
                proved += [(function, args, found, type(result) is tuple)] if is_steady else []
                failure = "its output differs from the kernel's"
        if not proved:
            raise Unfit(failure if earlier else "no kernel supports it with these options")
    return proved[0]


def replace_block(swap: Swap, block: Block, done: Replacements) -> None:
    """Raises `Unfit`, and then leaves the graph as it was."""
    steps, inside = block.steps, set(block.steps)
    used = [x for x in steps if not inside.issuperset(x.users)]
    given = {source for x in steps for source in x.all_input_nodes} - inside
    dropouts = {"dropout": len(block.rates) * swap.draws}
    check_operators([name_of(x) for x in steps if not is_smooth(x)], swap.accounts_for | dropouts)
    outer = set().union(*map(memories, given))
    if any(value(x).memory in outer for node in steps for x in node.meta["writes"]):
        raise Unfit("it changes an argument or a weight in place")
    own = [value(x).memory for x in used if is_tensor(x)]
    if not used or len(set(own) - outer) < len(used):
        raise Unfit("it returns or stores a view of another tensor")
    modes = checked_modes(steps)
    try:
        function, args, positions, is_tuple = _proved_guess(swap, block, used, done)
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError):
        raise Unfit("it does not have the parts or the sizes that such a block has") from None
    check_inputs(steps, used, args)
    count = len(done.nodes)
    with done.trace.graph.inserting_before(steps[-1].next):
        whole = done.add(function, args, used[0], modes=modes, draws=bool(block.rates))
        if is_tuple:
            whole.meta["value"] = tuple(map(value, used))
        for old, i in zip(used, positions, strict=True):
            new = done.add(operator.getitem, (whole, i), old) if is_tuple else whole
            if old.meta["modes"].autocast or nodes.is_half(old):
                new = done.add(in_dtype, (new, nodes.dtype(old)), old)
            done.redirect(old, new, lambda user: user not in inside)
    done.for_any_shape += done.nodes[count:] * swap.shape_free.issuperset(map(name_of, steps))
    done.erase(steps)


def in_dtype(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)
