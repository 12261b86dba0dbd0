"""Runs the nodes that a rule matched beside its replacement, on random inputs, with dropout off."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.backends.signature import leaves
from tsfast.host import private
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call, Region
from tsfast.rewrite.isolation import is_strict, isolated
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.rewrite.values import hint

# These detect another function, not rounding: TF32 may be on, and a ReLU may round either way.
_TOLERANCE, _GRADIENT_TOLERANCE = 2e-3, 2e-2
_MOST_VERDICTS = 4096
_PERIOD = 65_521  # a prime, so that no two rows are equal
_verdicts: dict[str, str | None] = {}


def disagreement(region: Region, call: Call) -> str | None:
    """Why the call does not give the region's results and gradients, or None."""
    key = _description(region, call)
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


def _description(region: Region, call: Call) -> str:
    """The same text for the same match in another layer."""
    numbers: dict[Node, str] = {}

    def name(node: Node) -> Any:
        like = value(node)
        facts = (
            (like.sizes, like.dtype, like.device, like.requires_grad)
            if is_tensor(node)
            else hint(like)
        )
        return numbers.setdefault(node, f"{len(numbers)} {facts}")

    steps = [(x, str(x.target), x.args, x.kwargs) for x in region.inner]
    return repr(map_arg((steps, list(region.results), repr(call.function), call.args), name))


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


def _without_dropout(node: Node, *args: Any, **kwargs: Any) -> Any:
    if nodes.dropout_rate(node) is not None:
        return args[0] if args else kwargs["input"]
    given = nodes.arguments(node) or {}
    if "dropout_p" not in given:
        return nodes.called(node, *args, **kwargs)
    return nodes.called(
        node, **{**dict(zip(given, args, strict=False)), **kwargs, "dropout_p": 0.0}
    )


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
        result = call.function(*map_arg(call.args, own), **dict.fromkeys(call.kwargs, 0.0))
        inputs = [x for x in leaves([*values.values()], Tensor) if x.requires_grad]
        for node in region.inner:
            args, kwargs = map_arg((node.args, node.kwargs), known)
            values[node] = _without_dropout(node, *args, **kwargs)
    theirs = [values[node] for node in region.results]
    ours = list(result if call.results else [result])[: len(theirs)]
    if [x.shape for x in ours] != [x.shape for x in theirs] or _differ(ours, theirs, _TOLERANCE):
        return "its output differs from the kernel's"
    if [x.requires_grad for x in ours] != [x.requires_grad for x in theirs]:
        return "its gradients differ from the kernel's"
    live = [i for i, y in enumerate(theirs) if y.requires_grad]
    incoming = [_uniform(theirs[i].shape, generator).to(theirs[i]) for i in live]
    if live and not any(y.detach().sum().isnan() for y in theirs):
        found, wanted = (
            _gradients([ys[i] for i in live], inputs, incoming) for ys in (ours, theirs)
        )
        if _differ(found, wanted, _GRADIENT_TOLERANCE):
            return "its gradients differ from the kernel's"
    return None


def _gradients(outputs: list[Tensor], inputs: list[Tensor], incoming: list[Tensor]) -> list[Tensor]:
    found = private.gradients(outputs, inputs, incoming)
    return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found, strict=True)]


@torch.no_grad()
def _differ(ours: list[Tensor], theirs: list[Tensor], tolerance: float) -> bool:
    """A gradient that cancels to nearly nothing is judged against the largest."""
    norms = [float(x.norm()) for x in theirs]
    errors = [(a - b).norm() for a, b in zip(ours, theirs, strict=True)]
    for i, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        if math.isnan(norms[i]):
            norms[i] = float(b.nan_to_num().norm())
            errors[i] = (a - b).masked_fill_(a.isnan() & b.isnan(), 0).norm()
    return not all(
        error <= tolerance * max(norm, 1e-3 * max(norms))
        for error, norm in zip(errors, norms, strict=True)
    )
