"""Runs the nodes that a rule matched beside its replacement, on random inputs."""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_aggregate, map_arg

from tsfast.integrations.acceleration.nodes import evaluated, example, hint, is_tensor, memory_order

_TOLERANCE = 2e-3  # it looks for another function, not for rounding, and TF32 may be on
_verdicts: collections.OrderedDict[str, str | None] = collections.OrderedDict()
_MOST_VERDICTS = 4096


def _sizes(x: Tensor) -> list[int]:
    return [hint(size) for size in x.shape]


def _stand_in(node: Node, generator: torch.Generator) -> Any:
    like = example(node)
    if not is_tensor(node):
        return torch.Size(map(hint, like)) if isinstance(like, torch.Size) else hint(like)
    values = torch.rand(_sizes(like), generator=generator)
    if not like.is_floating_point():
        values = values < 0.5
    elif like.dim() < 2:
        values += 0.5  # it may be a variance
    else:  # a weight keeps the scale of what it multiplies
        fan_in = math.prod(values.shape[1:]) if isinstance(like, torch.nn.Parameter) else 1
        values = (values - 0.5) * (12 / fan_in) ** 0.5
    like_it = torch.empty_permuted(
        values.shape, memory_order(like), dtype=like.dtype, device=like.device
    )
    return like_it.copy_(values)


def _description(interior: Sequence[Node], *calls: Any) -> str:
    """The same text for the same motif in another layer."""
    numbers: dict[Node, Any] = {}

    def name(node: Node) -> Any:
        like = example(node)
        facts = (_sizes(like), like.dtype, like.device) if is_tensor(node) else hint(like)
        return numbers.setdefault(node, f"{len(numbers)} {facts}")

    return repr(
        [map_arg((x, str(x.target), x.args, x.kwargs), name) for x in interior]
        + [map_arg(calls, name)]
    )


def disagreement(
    interior: Sequence[Node], results: Sequence[Node], function: Callable[..., Any], args: Any,
    kwargs: dict[str, Any],
) -> str | None:  # fmt: skip
    """Why `function` does not give `results`, or None. Both sides run with dropout off."""
    key = _description(interior, results, repr(function), args, kwargs)
    if key not in _verdicts:
        if len(_verdicts) >= _MOST_VERDICTS:
            _verdicts.popitem(last=False)
        try:
            with torch.no_grad(), torch.autocast(example(results[0]).device.type, enabled=False):
                _verdicts[key] = _compare(interior, results, function, args, kwargs)
        except Exception as error:  # someone else's code, on inputs that it may not expect
            _verdicts[key] = f"its check raised {type(error).__name__}: {str(error)[:100]}"
    return _verdicts[key]


def _compare(
    interior: Sequence[Node], results: Sequence[Node], function: Callable[..., Any], args: Any,
    kwargs: dict[str, Any],
) -> str | None:  # fmt: skip
    generator, values = torch.Generator().manual_seed(0), dict[Node, Any]()

    def value(node: Node) -> Any:
        if node not in values:
            values[node] = _stand_in(node, generator)
        return values[node]

    args, kwargs = map_arg((args, {**kwargs, "p": 0.0} if "p" in kwargs else kwargs), value)
    args, kwargs = map_aggregate(
        (args, kwargs), lambda x: x.clone() if isinstance(x, Tensor) else x
    )
    ours = function(*args, **kwargs)
    for node in interior:
        values[node] = evaluated(node, value)
    for found, node in zip([ours] if isinstance(ours, Tensor) else ours, results, strict=False):
        expected = values[node]
        if found.shape != expected.shape:
            return "the nodes give another shape than the op"
        # A query that sees no key is NaN when attention is written out, and zero in the op.
        error = torch.where(expected.isnan(), 0, found - expected).norm()
        if not error <= _TOLERANCE * expected.nan_to_num().norm():
            return "the nodes compute something else than the op"
    return None
