"""Gives attention its faster kernel, and spares the one query of a decoder its keys and values."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.serving.builder import new
from tsfast.serving.flow import Flow, without_dead_steps
from tsfast.serving.nodes import example_of
from tsfast.serving.steps import Kernel, Matmul, PlanStep
from tsfast.serving.views import varies


def with_faster_attention(steps: Sequence[PlanStep], outputs: Sequence[Tensor]) -> list[PlanStep]:
    flow, found = Flow(list(steps), outputs), list[PlanStep]()
    for flow.now, step in enumerate(steps):
        is_attention = isinstance(step, Kernel) and step.function == "dot_product_attention_forward"
        found += (is_attention and _faster(flow, *step.args)) or [step]  # type: ignore[union-attr]
    return without_dead_steps(found, outputs)


def _attention(q: Tensor, k: Tensor, v: Tensor, bias: Any, scale: float, y: Tensor) -> Kernel:
    items = [x for x in (q, k, v, bias, y) if x is not None]
    return Kernel("serve_attention", (q, k, v, bias, scale, y), {}, None, [y], True, items, 1)


def _faster(flow: Flow, q: Tensor, k: Tensor, v: Tensor, bias: Any, *rest: Any) -> list[PlanStep]:
    seed, causal, scale, _, fills, _, y, _ = rest
    has_rows = all(x is None or x.stride(3) == 1 for x in (q, k, v, bias, y))
    if seed is not None or causal or fills or not has_rows or min(q.shape[3], v.shape[3]) < 32:
        return []
    (batch, heads, queries, _), tokens = q.shape, k.shape[2]
    keys, values = _projection(k, flow), _projection(v, flow)
    if (
        queries != 1
        or example_of(tokens) < 4
        or not (keys and values and _is_same(keys.a, values.a))
    ):
        return [_attention(q, k, v, bias, scale, y)]
    # q·(x K)ᵀ = (q Kᵀ)·xᵀ and p·(x V) = (p·x) V. So the heads become queries to the rows x.
    x = keys.a.unflatten(1, (batch, tokens)).transpose(0, 1)
    wide, mixed = (new(batch, 1, heads, x.shape[3]) for _ in range(2))
    by_key, by_value = (
        s.matrix()[0].unflatten(1, (heads, -1)).transpose(0, 1) for s in (keys, values)
    )
    return [
        Matmul(wide[:, 0].transpose(0, 1), q[:, :, 0].transpose(0, 1), by_key.mT).rounded_as(keys),
        _attention(wide, x, x, None if bias is None else bias.transpose(1, 2), scale, mixed),
        Matmul(y[:, :, 0].transpose(0, 1), mixed[:, 0].transpose(0, 1), by_value).rounded_as(
            values
        ),
    ]


def _layout(x: Tensor) -> Any:
    return (
        storage_key(x),
        x.storage_offset(),
        x.shape,
        [s * (n != 1) for n, s in zip(x.shape, x.stride(), strict=True)],
    )


def _is_same(a: Tensor, b: Tensor) -> bool:
    return _layout(a) == _layout(b)


def _projection(x: Tensor, flow: Flow) -> Matmul | None:
    """The matmul by constant weights alone whose result was cut into the heads x."""
    step = flow.producer(x)
    if not (isinstance(step, Matmul) and step.is_affine and step.bias is None):
        return None
    fits = step.y.shape == (1, x.shape[0] * x.shape[2], x.shape[1] * x.shape[3])
    if not (
        fits
        and varies(step.a)
        and step.a.stride(2) == 1
        and step.y.is_contiguous()
        and flow.is_only_reader(x)
    ):
        return None
    return step if _is_same(step.y.view(x.transpose(1, 2).shape), x.transpose(1, 2)) else None
