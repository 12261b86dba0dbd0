"""Runs the nodes that a rule matched beside its replacement, on random inputs and equal seeds.

Values are compared in float32, also for a model in half precision, whose rounding would hide a
small difference between two functions.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate, map_arg

from tsfast.backends.precision import operand_dtype
from tsfast.host import private
from tsfast.ops.dropout import private_seeds
from tsfast.reference.precision import HALVES
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call, Region
from tsfast.rewrite.isolation import apart_from_the_program, is_strict
from tsfast.rewrite.masks import shared_masks
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.runtime.compare import RULE, RULE_IN_BFLOAT16, compare
from tsfast.runtime.trees import leaves

_MOST_VERDICTS = 4096
_PERIOD = 65_521  # a prime, so that no two rows are equal
_verdicts: dict[str, str | None] = {}


def disagreement(region: Region, call: Call) -> str | None:
    """Why the call does not give the region's results and gradients, or None."""
    return _verdict(_compare_values, region, call)


def keeps_dtypes(region: Region, call: Call) -> bool:
    """Whether the call takes the region's inputs as they are, and gives its results' dtypes."""
    is_mixed = any(map(nodes.is_half, (*region.inputs, *region.inner)))
    is_mixed = is_mixed or region.results[0].meta["modes"].autocast
    return not (is_mixed and _verdict(_compare_dtypes, region, call))


def _verdict(check: Callable[[Region, Call], str | None], region: Region, call: Call) -> str | None:
    setting = check.__name__, repr(call.function), repr(region.results[0].meta["modes"])
    key = nodes.described(region.inner, list(region.results), setting, call.args)
    verdict = _verdicts.get(key, "")
    if verdict == "":
        try:
            with apart_from_the_program():
                verdict = check(region, call)
        except Exception:  # someone else's code, in a form that the rule did not foresee
            if is_strict():
                raise
            verdict = "the kernel does not take these arguments"
        if len(_verdicts) >= _MOST_VERDICTS:
            _verdicts.clear()
        _verdicts[key] = verdict
    return verdict


def _compare_dtypes(region: Region, call: Call) -> str | None:
    args, kwargs = map_arg((call.args, call.kwargs), nodes.zeros_for)
    with private_seeds(), region.results[0].meta["modes"].applied():
        found = [y.dtype for y in leaves(call.function(*args, **kwargs))]
    return None if found[: len(region.dtypes())] == region.dtypes() else "its dtype differs"


def _uniform(shape: Any, generator: torch.Generator) -> Tensor:
    """Large tensors repeat their values, since drawing them takes longer than most kernels."""
    count = math.prod(shape)
    drawn = torch.rand(min(count, _PERIOD), generator=generator, device="cpu")
    return drawn.repeat(count // _PERIOD + 1)[:count].view(shape)


def _stand_in(node: Node, generator: torch.Generator) -> Any:
    like = value(node)
    if not is_tensor(node):
        return nodes.zeros_for(node)
    values = _uniform(like.sizes, generator)
    if not like.dtype.is_floating_point:
        values = values < 0.5
    elif values.dim() < 2:
        values += 0.5  # it may be a variance
    else:  # a weight keeps the scale of what it multiplies
        fan_in = math.prod(values.shape[1:]) if like.is_weight else 1
        values = values.sub_(0.5).mul_((12 / fan_in) ** 0.5)
    x = like.empty()
    return (x.float() if x.dtype in HALVES else x).copy_(values).requires_grad_(like.requires_grad)


def _compare_values(region: Region, call: Call) -> str | None:
    generator, values = torch.Generator().manual_seed(0), dict[Node, Any]()

    def known(node: Any) -> Any:
        if not isinstance(node, Node):
            return torch.float32 if type(node) is torch.dtype and node in HALVES else node
        if node not in values:
            values[node] = _stand_in(node, generator)
        return values[node]

    def own(node: Any) -> Any:  # a batch norm moves its statistics
        x = known(node)
        return x.clone() if is_tensor(node) and not x.requires_grad else x

    with torch.set_grad_enabled(region.results[0].meta["modes"].grad):
        with private_seeds():
            result = call.function(*map_aggregate(call.args, own), **map_arg(call.kwargs, known))
        inputs = [x for x in values.values() if isinstance(x, Tensor) and x.requires_grad]
        with private_seeds(), shared_masks(any_size=True):
            for node in region.inner:
                args, kwargs = map_aggregate((node.args, node.kwargs), known)
                values[node] = nodes.called(node, *args, **kwargs)
    theirs = [values[node] for node in region.results]
    ours = list(result if call.results else [result])[: len(theirs)]
    is_rounded = operand_dtype(theirs[0]) is torch.bfloat16  # by torch's "medium" precision
    of_output, of_gradient = RULE_IN_BFLOAT16 if is_rounded else RULE
    if compare(ours, theirs, of_output):
        return "its output differs from the kernel's"
    if [x.requires_grad for x in ours] != [x.requires_grad for x in theirs]:
        return "its gradients differ from the kernel's"
    live = [i for i, y in enumerate(theirs) if y.requires_grad]
    incoming = [_uniform(theirs[i].shape, generator).to(theirs[i]) for i in live]
    if live and not any(y.detach().sum().isnan() for y in theirs):
        found, wanted = (
            _gradients([ys[i] for i in live], inputs, incoming) for ys in (ours, theirs)
        )
        if compare(found, wanted, of_gradient):
            return "its gradients differ from the kernel's"
    return None


def _gradients(outputs: list[Tensor], inputs: list[Tensor], incoming: list[Tensor]) -> list[Tensor]:
    found = private.gradients(outputs, inputs, incoming)
    return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=True)]
