"""Matmuls, attention and tsfast's own primitives."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.formula import Term
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.builder import Builder, new, require
from tsfast.serving.nodes import example_of
from tsfast.serving.packing import Packed
from tsfast.serving.steps import Kernel, PlanStep
from tsfast.serving.views import varies

_MOST_UNFUSED_ROWS = 128  # with fewer, the MLP's kernel spends its time on the weights
_SIMPLER: dict[str, Callable[..., Any]] = {
    "wide_linear": lambda to, y, x, weight, bias, *_: to.matmul(y, x, weight.T, bias),
    "activation_dropout": lambda to, y, x, seed, kind, p: to.assign(y, Term(ACTIVATIONS[kind], x)),
    "gated_activation": lambda to, y, x, up, _, i, p: to.assign(y, Term(ACTIVATIONS[i], x) * up),
}


def call_primitive(to: Builder, name: str, inputs: Sequence[Any], outputs: list[Any]) -> None:
    """Calls its kernel, unless it is a matmul or a formula, which can merge with other steps."""
    primitive, y = PRIMITIVES[name], outputs[0]
    given = dict(zip(primitive.signature.names, inputs, strict=True))
    if name in _SIMPLER and given.get("seed") is None and y.numel():
        _SIMPLER[name](to, y, *inputs)
        return
    wants_dense = native.dense_parameters(native.cpu_kernels()[primitive.forward_name])
    args = [
        map_leaves(x, Tensor, to.dense) if dense else x
        for x, dense in zip(inputs[: primitive.signature.kernel_count], wants_dense, strict=False)
    ]
    if name == "residual_norm":  # as rows, so that split.py finds the samples along one axis
        rows = args[:2], outputs
        args[:2], outputs = map_leaves(rows, Tensor, lambda x: x.view(-1, x.size(-1)))
    elif name == "moe_mlp":  # its scratch must hold a number for each expert, even for one token
        for_a_token = given["experts"].shape[1] + len(given["w1"]) + 1
        outputs[2] = new(y.shape[0] * for_a_token, dtype=torch.int64)
    is_pure = all(x.dtype != torch.int64 for x in leaves(args))  # an index may be out of range
    to.steps.append(Kernel(primitive.forward_name, (*args, *outputs), {}, None, outputs, is_pure))


def small_mlp_as_matmuls(step: PlanStep, share: float) -> list[PlanStep]:
    """Splits a fused MLP into two matmuls if a thread's `share` of its rows is small."""
    if not (isinstance(step, Kernel) and step.function == "feed_forward_forward"):
        return [step]
    x, w1, b1, w2, b2, seed, activation, _, y, _ = step.args
    outer, width, inner = x.shape
    most_rows = _MOST_UNFUSED_ROWS * (4 if inner == 1 and width >= 32 else 1)
    is_small = share * example_of(outer * inner) <= most_rows
    if seed is not None or len(w1) > w2.shape[1] or not (is_small and y.numel()):
        return [step]
    x, y = (t.mT if inner != 1 else t.permute(2, 0, 1) for t in (x, y))
    to, hidden = Builder(), new(*x.shape[:2], len(w1))
    to.matmul(hidden, x, w1.T, b1, activation=ACTIVATIONS[activation])
    to.matmul(y, hidden, w2.T, b2)
    return to.steps


def _addmm(to: Builder, y: Tensor, addend: Tensor, a: Tensor, b: Tensor, **scales: Any) -> None:
    require(not scales and addend.dim())
    to.matmul(y, a, b, addend)


def _matmul(to: Builder, y: Tensor, a: Tensor, b: Tensor) -> None:
    """A complex matmul by a constant is a real one, on real and imaginary parts side by side."""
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
    **dict.fromkeys(("addmm", "baddbmm"), _addmm),
    "rounded_linear": _rounded_linear,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
}
