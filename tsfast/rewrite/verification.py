"""Runs the nodes that a rule matched beside its replacement, on random inputs and equal seeds."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.host import private
from tsfast.ops.dropout import private_seeds
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call, Region
from tsfast.rewrite.isolation import is_strict, isolated
from tsfast.rewrite.masks import shared_masks
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.rewrite.values import hint
from tsfast.runtime.compare import RULE_GRADIENT, RULE_OUTPUT, compare

_MOST_VERDICTS = 4096
_PERIOD = 65_521  # a prime, so that no two rows are equal
_verdicts: dict[str, str | None] = {}


def disagreement(region: Region, call: Call) -> str | None:
    """Why the call does not give the region's results and gradients, or None."""
    key = nodes.described(region.inner, list(region.results), repr(call.function), call.args)
    verdict = _verdicts.get(key, "")
    if verdict == "":
        try:
            with isolated():
                verdict = _compare(region, call)
        except Exception:  # someone else's code, in a form that the rule did not foresee
            if is_strict():
                raise
            verdict = "the kernel does not take these arguments"
        if len(_verdicts) >= _MOST_VERDICTS:
            _verdicts.clear()
        _verdicts[key] = verdict
    return verdict


def _uniform(shape: Any, generator: torch.Generator) -> Tensor:
    """Large tensors repeat their values, since drawing them takes longer than most kernels."""
    count = math.prod(shape)
    drawn = torch.rand(min(count, _PERIOD), generator=generator, device="cpu")
    return drawn.repeat(count // _PERIOD + 1)[:count].view(shape)


def _stand_in(node: Node, generator: torch.Generator) -> Any:
    like = value(node)
    if not is_tensor(node):
        return torch.Size(map(hint, like)) if isinstance(like, torch.Size) else hint(like)
    values = _uniform(like.sizes, generator)
    if not like.dtype.is_floating_point:
        values = values < 0.5
    elif values.dim() < 2:
        values += 0.5  # it may be a variance
    else:  # a weight keeps the scale of what it multiplies
        fan_in = math.prod(values.shape[1:]) if like.is_weight else 1
        values = values.sub_(0.5).mul_((12 / fan_in) ** 0.5)
    return like.empty().copy_(values).requires_grad_(like.requires_grad)


def _compare(region: Region, call: Call) -> str | None:
    generator, values = torch.Generator().manual_seed(0), dict[Node, Any]()

    def known(node: Node) -> Any:
        if node not in values:
            values[node] = _stand_in(node, generator)
        return values[node]

    def own(node: Node) -> Any:  # a batch norm moves its statistics
        x = known(node)
        return x.clone() if is_tensor(node) and not x.requires_grad else x

    with torch.set_grad_enabled(region.results[0].meta["modes"].grad):
        with private_seeds():
            result = call.function(*map_arg(call.args, own), **map_arg(call.kwargs, known))
        inputs = [x for x in values.values() if isinstance(x, Tensor) and x.requires_grad]
        with private_seeds(), shared_masks(any_size=True):
            for node in region.inner:
                args, kwargs = map_arg((node.args, node.kwargs), known)
                values[node] = nodes.called(node, *args, **kwargs)
    theirs = [values[node] for node in region.results]
    ours = list(result if call.results else [result])[: len(theirs)]
    if compare(ours, theirs, RULE_OUTPUT):
        return "its output differs from the kernel's"
    if [x.requires_grad for x in ours] != [x.requires_grad for x in theirs]:
        return "its gradients differ from the kernel's"
    live = [i for i, y in enumerate(theirs) if y.requires_grad]
    incoming = [_uniform(theirs[i].shape, generator).to(theirs[i]) for i in live]
    if live and not any(y.detach().sum().isnan() for y in theirs):
        found, wanted = (
            _gradients([ys[i] for i in live], inputs, incoming) for ys in (ours, theirs)
        )
        if compare(found, wanted, RULE_GRADIENT):
            return "its gradients differ from the kernel's"
    return None


def _gradients(outputs: list[Tensor], inputs: list[Tensor], incoming: list[Tensor]) -> list[Tensor]:
    found = private.gradients(outputs, inputs, incoming)
    return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=True)]
