"""Rewrites attention: to its serving kernel, and to less work for a decoder's single token."""

import math

from torch import Tensor

from tsfast.runtime.formula import Term, as_term, where
from tsfast.serving.builder import new
from tsfast.serving.flow import Flow
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep, kernel
from tsfast.serving.symbols import example_of
from tsfast.serving.views import place_of, unexpanded, varies


def attention_to_itself(step: PlanStep, flow: Flow) -> Formula | None:
    """A token that attends to itself alone gets its value, so its query and key are not needed.

    All three must come from the same rows. A NaN in those then reaches the result all the same.
    """
    if not (isinstance(step, Kernel) and step.function == "dot_product_attention_forward"):
        return None
    q, k, v, bias, seed, _, _, _, fills, fill, y, _ = step.args
    makers = map(flow.producer, (q, k, v))
    rows = {place_of(x.a) if isinstance(x, Matmul) else None for x in makers}
    if seed is not None or (q.shape[2], k.shape[2]) != (1, 1) or len(rows) > 1 or None in rows:
        return None
    if bias is None or (not varies(bias) and unexpanded(bias).isfinite().all()):
        return Formula(y, as_term(v))
    bias = as_term(bias.expand(y.shape))
    if fills:
        return Formula(y, where(Term("equal", bias, math.inf), fill, bias) * 0 + v)
    return Formula(y, where(Term("equal", bias, -math.inf), 0, bias * 0 + v))


def faster_attention(step: PlanStep, flow: Flow) -> list[PlanStep] | None:
    if not (isinstance(step, Kernel) and step.function == "dot_product_attention_forward"):
        return None
    q, k, v, bias, seed, causal, scale, _, fills, _, y, _ = step.args
    has_rows = all(x is None or x.stride(3) == 1 for x in (q, k, v, bias, y))
    if seed is not None or causal or fills or not has_rows or min(q.shape[3], v.shape[3]) < 32:
        return None
    (batch, heads, queries, _), tokens = q.shape, k.shape[2]
    keys, values = _projection(k, flow), _projection(v, flow)
    is_for_one_query = queries == 1 and example_of(tokens) >= 4
    if not (is_for_one_query and keys and values and place_of(keys.a) == place_of(values.a)):
        return [kernel("serve_attention", q, k, v, bias, scale, y)]

    def by_head(a: Tensor, weight: Tensor, result: Tensor) -> Matmul:
        return Matmul(result.transpose(0, 1), a.transpose(0, 1), weight.transpose(0, 1))

    # q·(x K)ᵀ = (q Kᵀ)·xᵀ and p·(x V) = (p·x) V. So the heads become queries to the rows x.
    x = keys.a.unflatten(1, (batch, tokens)).transpose(0, 1)
    wide, mixed = (new(batch, 1, heads, x.shape[3]) for _ in range(2))
    for_keys, for_values = (s.matrix()[0].unflatten(1, (heads, -1)) for s in (keys, values))
    bias = None if bias is None else bias.transpose(1, 2)
    return [
        by_head(q[:, :, 0], for_keys.transpose(0, 2), wide[:, 0]).rounded_as(keys),
        kernel("serve_attention", wide, x, x, bias, scale, mixed),
        by_head(mixed[:, 0], for_values, y[:, :, 0]).rounded_as(values),
    ]


def _projection(x: Tensor, flow: Flow) -> Matmul | None:
    """The linear layer without a bias whose result was split into the heads x."""
    step, tokens = flow.private_producer(x), x.transpose(1, 2)
    if not (isinstance(step, Matmul) and step.is_affine and step.bias is None):
        return None
    fits = step.y.shape == (1, x.shape[0] * x.shape[2], x.shape[1] * x.shape[3])
    if not (fits and step.y.is_contiguous() and varies(step.a) and step.a.stride(2) == 1):
        return None
    return step if place_of(step.y.view(tokens.shape)) == place_of(tokens) else None
