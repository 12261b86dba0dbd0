"""A mixture of two-layer MLPs, plain or gated."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import functorch_is_active, is_exporting
from tsfast.reference.dropout import dropout
from tsfast.reference.feed_forward import ACTIVATIONS
from tsfast.reference.precision import in_callers_dtype, matmul_dtype
from tsfast.reference.waiting import may_wait

# `mlp(rows, slots, linear, *layers)`. A row's slot is `t·k + j`, and `linear(rows, weight, bias)`
# applies each row's own expert.
Mlp = Callable[..., Tensor]


@in_callers_dtype
def moe_mlp(
    x: Tensor, weights: Tensor, experts: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor,
    b2: Tensor | None, p: float = 0.0, activation: str = "relu", hidden_p: float = 0.0,
    w_gate: Tensor | None = None,
) -> Tensor:  # fmt: skip
    run: Callable[..., Tensor] = chosen_experts if may_wait(x) else _padded_groups
    if is_exporting() or functorch_is_active():
        run = _every_expert
    kept = dropout(x.new_ones(experts.numel(), w1.shape[1]), hidden_p) if hidden_p else None
    activate = ACTIVATIONS[activation]

    def mlp(rows: Tensor, slots: Tensor, linear: Callable[..., Tensor], *layers: Any) -> Tensor:
        w1, b1, w2, b2, w_gate = layers
        up = linear(rows, w1, b1)
        hidden = activate(up) if w_gate is None else activate(linear(rows, w_gate, None)) * up
        return linear(hidden if kept is None else hidden * kept[slots], w2, b2)

    results = dropout(run(x, experts, mlp, w1, b1, w2, b2, w_gate), p)
    return (results * weights[..., None]).sum(1).to(matmul_dtype(x))


def chosen_experts(x: Tensor, experts: Tensor, mlp: Mlp, *layers: Any) -> Tensor:
    order = experts.flatten().argsort(stable=True)
    counts = experts.flatten().bincount(minlength=len(layers[0])).tolist()
    groups = x.index_select(0, order // experts.shape[1]).split(counts)
    own = ([None] * len(counts) if part is None else part for part in layers)
    results = [
        mlp(group, slots, F.linear, *parts)
        for group, slots, *parts in zip(groups, order.split(counts), *own, strict=True)
    ]
    return torch.cat(results).index_select(0, order.argsort()).unflatten(0, experts.shape)


def _padded_groups(x: Tensor, experts: Tensor, mlp: Mlp, *layers: Any) -> Tensor:
    """The same without reading the counts on the host, in at most twice the arithmetic.

    The tokens are cut into groups of the mean count, each of one expert and padded with zeros.
    """
    count, slots = len(layers[0]), experts.numel()
    size = max(1, -(-slots // count))
    owners, order = experts.flatten().sort(stable=True)
    rank = torch.arange(slots, device=x.device) - torch.searchsorted(owners, owners)
    group = (rank % size == 0).cumsum(0) - 1
    places = torch.empty_like(order).scatter(0, order, group * size + rank % size)
    chosen = owners.new_zeros(2 * count).scatter(0, group, owners)
    rows = x.repeat_interleave(experts.shape[1], 0) if experts.shape[1] > 1 else x
    padded = x.new_zeros(2 * count * size, x.shape[1]).index_copy(0, places, rows)
    origins = order.new_zeros(len(padded)).scatter(0, places[order], order).view(-1, size)

    def linear(groups: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        matrices = weight.index_select(0, chosen).mT
        if bias is None:
            return groups @ matrices
        return torch.baddbmm(bias.index_select(0, chosen)[:, None], groups, matrices)

    results = mlp(padded.unflatten(0, (-1, size)), origins, linear, *layers).flatten(0, 1)
    return results.index_select(0, places).unflatten(0, experts.shape)


def _every_expert(x: Tensor, experts: Tensor, mlp: Mlp, *layers: Any) -> Tensor:
    """The same with no shape that depends on the data, as export and vmap need."""

    def linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """From `[T, k or 1, width]` through all the experts, to each slot's own."""
        values = torch.einsum("tki,eoi->etko", rows, weight)
        values = values if bias is None else values + bias[:, None, None]
        index = experts[None, ..., None].expand(-1, -1, -1, values.shape[-1])
        return values.expand(-1, *experts.shape, -1).gather(0, index)[0]

    slots = torch.arange(experts.numel(), device=x.device).view(experts.shape)
    return mlp(x[:, None], slots, linear, *layers)
