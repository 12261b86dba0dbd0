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
# The inputs whose first axis is one of independent items, like that of the results.
_ITEMS = {
    primitive: inputs.split()
    for inputs, primitives in {
        "x": "instance_norm patch_embed feed_forward narrow_linear grouped_conv inception stft "
        "circular_conv_windows circular_conv_overlap series_decompose decomposed_linear "
        "fourier_mix transposed_copy",
        "x index": "spectral_modulate norm_spectral_modulate add_cycle",
        "x total": "whole_scale",
        "x update": "residual_norm",
        "x scale shift": "rescale",
        "x weights experts": "moe_mlp",
        "spec": "istft lowrank_bin_matmul",
        "spec gates": "bin_matmul",
        "spec total": "frequency_feed_forward",
        "qkv": "self_attention",
        "q k v bias": "dot_product_attention",
        "scores": "topk_route",
        "z noise": "subspace_route",
        "u delta B C": "selective_scan",
        "steps fraction value": "periodic_embed",
    }.items()
    for primitive in primitives.split()
}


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
    may_raise = any(x.dtype == torch.int64 for x in leaves(args))
    named, outputs = dict(zip(primitive.signature.names, args, strict=False)), list(outputs)
    if name == "residual_norm":  # its rows are the items, however many axes count them
        named |= {
            key: named[key].view(-1, y.shape[-1]) for key in _ITEMS[name] if named[key] is not None
        }
        outputs = [y.view(-1, y.shape[-1])]
    elif name == "moe_mlp":  # its scratch must hold a number for each expert, even for one token
        outputs[2] = new(
            y.shape[0] * (named["experts"].shape[1] + len(named["w1"]) + 1), dtype=torch.int64
        )
    is_random = any(key.endswith("seed") and x is not None for key, x in named.items())
    is_by_place = named.get("position") is not None and y.dim() < 3
    items = [named[x] for x in _ITEMS.get(name, ())] if not (is_random or is_by_place) else []
    arguments = *named.values(), *outputs
    to.kernel(
        primitive.forward_name,
        *arguments,
        written=outputs,
        is_pure=not may_raise,
        items=items or None,
    )
    if name == "recurrent":  # the batch is the last axis but one, of the steps and of the states
        tensors = leaves([named["x"], named["h0"], named["c0"], outputs])
        to.steps[-1].other_axes = [[(x, x.dim() - 2) for x in tensors if x.numel()]]  # type: ignore[union-attr]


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
    to = Builder(())
    for step in steps:
        is_mlp = isinstance(step, Kernel) and step.function == "feed_forward_forward"
        if not (is_mlp and _small_mlp(to, min(share, 1), *step.args)):  # type: ignore[union-attr]
            to.steps.append(step)
    return to.steps


def _small_mlp(
    to: Builder, share: float, x: Tensor, w1: Tensor, b1: Any, w2: Tensor, b2: Any, *rest: Any
) -> bool:
    (seed, activation, _, y, _), (outer, width, inner) = rest, x.shape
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

    def original(x: Tensor) -> Tensor:
        step = to.last_writer(x)
        copied = step.copied if isinstance(step, Formula) and step.y.numel() == x.numel() else None
        return x if copied is None else original(copied)

    step = to.last_writer(original(x))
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
