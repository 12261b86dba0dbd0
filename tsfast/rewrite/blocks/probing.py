"""Proves a block's nodes equal to a replacement, without running any of the user's code.

Smooth functions that agree on random inputs are equal. A `clamp`, a `where`, a branch or a random
draw could hide from such a probe, so a replacement must account for each operator of that kind.
"""

import collections
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate

from tsfast.backends import select
from tsfast.rewrite import nodes
from tsfast.rewrite.aliasing import memories
from tsfast.rewrite.blocks.swap import Block, Swap, Unfit
from tsfast.rewrite.capture.tensors import copy_of
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.graph import Call, Graph
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.rewrite.probe import Probe
from tsfast.rewrite.values import Modes
from tsfast.runtime.compare import BLOCK
from tsfast.runtime.trees import leaves

MISFITS = AttributeError, IndexError, RuntimeError, TypeError, ValueError, ZeroDivisionError
_SMOOTH = re.compile(
    "[ri]?(add|sub|mul|div|pow)|neg|square|r?sqrt|exp|tanh|sigmoid|softmax|sum|mean|var|std|var_mean"
    "|matmul|einsum|linear|conv[12]d|avg_pool1d|fft_i?r?fft|i?stft|hann_window|complex|real|imag|conj"
    "|view_as_(real|complex)|cat|stack|[gs]etitem|gather|index_select|select|narrow|unfold|roll|flip"
    "|permute|transpose|movedim|m?T|t|reshape|(un)?flatten|(un)?squeeze|unbind|split|chunk|pad"
    "|repeat|expand(_as)?|contiguous|clone|to|c?float|long|type(_as)?|detach|arange|tensor"
    "|(new_)?(zeros|ones|empty|full)(_like)?"
)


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
    taken = nodes.among(args)
    given = {x for node in steps for x in node.all_input_nodes if is_tensor(x)}
    left_out = given.difference(steps, taken)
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


def _on_inputs(args: Any, of_model: Mapping[Node, Any]) -> Any:
    """With the graph's inputs in place of the model's tensors."""
    inputs = {id(x): node for node, x in of_model.items()}
    if any(id(x) not in inputs for x in leaves(args)):
        raise Unfit("it does not use its weights as such a block usually does")
    return map_aggregate(args, lambda x: inputs[id(x)] if isinstance(x, Tensor) else x)


def _proved_guess(swap: Swap, block: Block, used: list[Node], of_model: Mapping[Node, Any]) -> Call:
    # Equal smooth functions have equal gradients, unless one of them cuts a gradient off.
    learns = "detach" in map(name_of, block.steps)
    probes = [Probe(of_model, scale, learns) for scale in swap.scales(block)]
    for probe in probes:
        probe.run(block.steps)
        swap.check(block, probe.__getitem__)
    failure: str | None = "no kernel supports it with these options"
    for guess in swap.guesses(block):
        guess.args = _on_inputs(guess.args, of_model)
        for probe in probes:
            y, theirs = probe.call(guess.function, guess.args), [probe[x] for x in used]
            if failure := probe.difference(leaves(y)[: len(used)], theirs, BLOCK):
                break
        else:
            guess.results = used if type(y) is tuple else ()
            return guess
    raise Unfit(failure)


def replace_block(swap: Swap, block: Block, graph: Graph, of_model: Mapping[Node, Any]) -> bool:
    """Returns whether the proof holds for all shapes. Raises `Unfit`, and then changes nothing."""
    steps, inside = block.steps, set(block.steps)
    used = [x for x in reversed(steps) if not inside.issuperset(x.users)]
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
        call = _proved_guess(swap, block, used, of_model)
    except MISFITS:
        raise Unfit("it does not have the parts or the sizes that such a block has") from None
    check_inputs(steps, used, call.args)
    if any(x.meta["modes"].autocast or nodes.is_half(x) for x in used):
        call = call.returning([*map(nodes.dtype, used)], in_float32=False)
    is_shape_free = swap.shape_free.issuperset(map(name_of, steps))
    graph.saved_time += time_in_torch(steps) / 2
    graph.replace(used, steps, call, modes=modes, writes=[], draws=bool(block.rates))
    return is_shape_free
