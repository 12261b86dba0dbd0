"""Matmuls, attention and tsfast's own primitives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import storage_key
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.formula import Term, as_term, where
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.builder import Builder, new, require
from tsfast.serving.nodes import example_of
from tsfast.serving.packing import Packed
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep
from tsfast.serving.views import unexpanded, varies

_MOST_UNFUSED_ROWS = 128  # with fewer, the MLP's kernel spends its time on the weights


def call_primitive(to: Builder, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
    """As simpler steps, which can merge with their neighbours, where there is such a form."""
    primitive, y = PRIMITIVES[name], outputs[0]
    given = dict(zip(primitive.signature.names, inputs, strict=True))
    is_simple = name in _SIMPLER and given.get("seed") is None and y.numel()
    if is_simple and _SIMPLER[name](to, y, **given):
        return
    wants_dense = native.dense_parameters(native.cpu_kernels()[primitive.forward_name])
    args = [
        map_leaves(x, Tensor, to.dense) if dense else x
        for x, dense in zip(inputs[: primitive.signature.kernel_count], wants_dense, strict=False)
    ]
    outputs = list(outputs)
    if name == "residual_norm":  # as rows, so that split.py finds the samples along one axis
        args[:2], outputs = map_leaves(
            (args[:2], outputs), Tensor, lambda x: x.view(-1, x.size(-1))
        )
    elif name == "moe_mlp":  # its scratch must hold a number for each expert, even for one token
        for_a_token = given["experts"].shape[1] + len(given["w1"]) + 1
        outputs[2] = new(y.shape[0] * for_a_token, dtype=torch.int64)
    is_pure = all(x.dtype != torch.int64 for x in leaves(args))  # an index may be out of range
    to.steps.append(Kernel(primitive.forward_name, (*args, *outputs), {}, None, outputs, is_pure))


def _activation(to: Builder, y: Tensor, x: Tensor, activation: int, **_: Any) -> bool:
    to.assign(y, Term(ACTIVATIONS[activation], x))
    return True


def _gated_activation(
    to: Builder, y: Tensor, gate: Tensor, up: Tensor, activation: int, **_: Any
) -> bool:
    to.assign(y, Term(ACTIVATIONS[activation], gate) * up)
    return True


def _linear(to: Builder, y: Tensor, x: Tensor, weight: Tensor, bias: Any, **_: Any) -> bool:
    to.matmul(y, x, weight.T, bias)
    return True


def with_small_mlps_as_matmuls(steps: Sequence[PlanStep], share: float) -> list[PlanStep]:
    """A thread takes this share of the rows at once."""
    to = Builder()
    for step in steps:
        is_mlp = isinstance(step, Kernel) and step.function == "feed_forward_forward"
        if not (is_mlp and _small_mlp(to, share, step)):
            to.steps.append(step)
    return to.steps


def _small_mlp(to: Builder, share: float, step: Any) -> bool:
    x, w1, b1, w2, b2, seed, activation, _, y, _ = step.args
    outer, width, inner = x.shape
    most_rows = _MOST_UNFUSED_ROWS * (4 if inner == 1 and width >= 32 else 1)
    is_small = share * example_of(outer * inner) <= most_rows
    if seed is not None or len(w1) > w2.shape[1] or not (is_small and y.numel()):
        return False
    x, y = (t.mT if inner != 1 else t.permute(2, 0, 1) for t in (x, y))
    hidden = new(*x.shape[:2], len(w1))
    to.matmul(hidden, x, w1.T, b1, activation=ACTIVATIONS[activation])
    to.matmul(y, hidden, w2.T, b2)
    return True


def _projected_from(to: Builder, x: Tensor) -> int | None:
    """The storage of the rows that a matmul made x of, with any copies before and after it."""

    writers = {storage_key(y): step for step in to.steps for y in step.writes()}

    def original(x: Tensor) -> Tensor:
        step = writers.get(storage_key(x))
        copied = step.copied if isinstance(step, Formula) and step.y.numel() == x.numel() else None
        return x if copied is None else original(copied)

    step = writers.get(storage_key(original(x)))
    return storage_key(original(step.a)) if isinstance(step, Matmul) else None


def _attention_to_itself(
    to: Builder, y: Tensor, q: Tensor, k: Tensor, v: Tensor, bias: Any, fills: bool, fill: float,
    **_: Any,
) -> bool:  # fmt: skip
    """A token that attends to itself alone gets its value, so its query and key are not needed.

    All three must come from the same rows. A NaN in those then reaches the result all the same.
    """
    if (q.shape[2], k.shape[2]) != (1, 1):
        return False
    sources = {_projected_from(to, x) for x in (q, k, v)}
    if len(sources) > 1 or None in sources:
        return False
    term = as_term(v)
    if bias is not None and not varies(bias) and unexpanded(bias).isfinite().all():
        bias = None
    if bias is not None and fills:
        term += where(Term("equal", bias, math.inf), fill, bias) * 0
    elif bias is not None:
        term = where(Term("equal", bias, -math.inf), 0, term + as_term(bias) * 0)
    to.assign(y, term)
    return True


_SIMPLER: dict[str, Callable[..., bool]] = {
    "activation_dropout": _activation,
    "gated_activation": _gated_activation,
    "wide_linear": _linear,
    "dot_product_attention": _attention_to_itself,
}


def _add_matmul(
    to: Builder, y: Tensor, addend: Tensor, a: Tensor, b: Tensor, **factors: Any
) -> None:
    require(not factors and addend.dim())
    to.matmul(y, a, b, addend)


def _matmul(to: Builder, y: Tensor, a: Tensor, b: Tensor) -> None:
    """A complex one by a constant is a real one on pairs."""
    if y.is_complex():
        require(not (varies(b) or a.is_conj()) and a.is_contiguous() and y.is_contiguous())
        b = torch.view_as_real(torch.stack([b, b * 1j], 1)).flatten(2).flatten(0, 1)
        y, a = (torch.view_as_real(x).flatten(1) for x in (y, a))
    to.matmul(y, a, b)


def _rounded_linear(to: Builder, y: Tensor, x: Tensor, bias: Any, _: int, *weights: Any) -> None:
    to.matmul(y, x, weights[0], bias, packed=Packed(*weights))


def _attention(
    to: Builder, y: Tensor, q: Tensor, k: Tensor, v: Tensor, p: float = 0, causal: bool = False,
    attn_mask: Tensor | None = None, scale: float | None = None,
) -> None:  # fmt: skip
    require(not p and q.dim() == 4 and q.shape[:2] == k.shape[:2] == v.shape[:2])
    require(all(x.dtype == torch.float32 for x in leaves((y, attn_mask))))
    bias = None if attn_mask is None else attn_mask.expand(*q.shape[:3], k.shape[2])
    scale = q.shape[3] ** -0.5 if scale is None else scale
    inputs = q, k, v, bias, None, causal, scale, 0.0, False, 0.0, y.dtype
    call_primitive(to, "dot_product_attention", inputs, [y, new(*q.shape[:2], 2, q.shape[2])])


RULES: dict[str, Callable[..., None]] = {
    "mm": _matmul,
    "bmm": Builder.matmul,
    "mv": lambda to, y, a, x: to.matmul(y[:, None], a, x[:, None]),
    "addmm": _add_matmul,
    "baddbmm": _add_matmul,
    "rounded_linear": _rounded_linear,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
}
