"""A mixture of two-layer MLPs."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import functorch_is_active, is_exporting
from tsfast.reference.dropout import dropout
from tsfast.reference.feed_forward import ACTIVATIONS
from tsfast.reference.precision import in_float32
from tsfast.reference.waiting import may_wait

# Takes hidden units `[..., hidden]`, and the slot `t·k + j` of each of their rows.
Activate = Callable[[Tensor, Tensor], Tensor]


@in_float32
def moe_mlp(
    x: Tensor, weights: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor,
    p: float = 0.0, activation: str = "relu", hidden_p: float = 0.0,
) -> Tensor:  # fmt: skip
    run: Callable[..., Tensor] = chosen_experts if may_wait(x) else _padded_groups
    if is_exporting() or functorch_is_active():
        run = _every_expert
    kept = dropout(x.new_ones(experts.numel(), w1.shape[1]), hidden_p) if hidden_p else None

    def activate(units: Tensor, slots: Tensor) -> Tensor:
        values = ACTIVATIONS[activation](units)
        return values if kept is None else values * kept[slots]

    return (dropout(run(x, experts, activate, w1, b1, w2, b2), p) * weights[..., None]).sum(1)


def chosen_experts(x: Tensor, experts: Tensor, activate: Activate, *layers: Tensor) -> Tensor:
    order = experts.flatten().argsort(stable=True)
    counts = experts.flatten().bincount(minlength=len(layers[0])).tolist()
    groups = x.index_select(0, order // experts.shape[1]).split(counts)
    results = [
        F.linear(activate(F.linear(group, w1, b1), slots), w2, b2)
        for group, slots, w1, b1, w2, b2 in zip(groups, order.split(counts), *layers, strict=True)
    ]
    return torch.cat(results).index_select(0, order.argsort()).unflatten(0, experts.shape)


def _padded_groups(
    x: Tensor, experts: Tensor, activate: Activate, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor
) -> Tensor:
    """The same without reading the counts on the host, in at most twice the arithmetic.

    The tokens are cut into groups of the mean count, each of one expert and padded with zeros.
    """
    count, slots = len(w1), experts.numel()
    size = max(1, -(-slots // count))
    owners, order = experts.flatten().sort(stable=True)
    rank = torch.arange(slots, device=x.device) - torch.searchsorted(owners, owners)
    group = (rank % size == 0).cumsum(0) - 1
    places = torch.empty_like(order).scatter(0, order, group * size + rank % size)
    chosen = owners.new_zeros(2 * count).scatter(0, group, owners)
    rows = x.repeat_interleave(experts.shape[1], 0) if experts.shape[1] > 1 else x
    padded = x.new_zeros(2 * count * size, x.shape[1]).index_copy(0, places, rows)
    w1, b1, w2, b2 = (part.index_select(0, chosen) for part in (w1, b1, w2, b2))
    origins = order.new_zeros(len(padded)).scatter(0, places[order], order).view(-1, size)
    units = torch.baddbmm(b1[:, None], padded.unflatten(0, (-1, size)), w1.mT)
    results = torch.baddbmm(b2[:, None], activate(units, origins), w2.mT).flatten(0, 1)
    return results.index_select(0, places).unflatten(0, experts.shape)


def _every_expert(
    x: Tensor, experts: Tensor, activate: Activate, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor
) -> Tensor:
    """The same with no shape that depends on the data, as export and vmap need."""

    def chosen(values: Tensor) -> Tensor:
        """From `[E, T, k or 1, width]` to each slot's own expert."""
        index = experts[None, ..., None].expand(-1, -1, -1, values.shape[-1])
        return values.expand(-1, *experts.shape, -1).gather(0, index)[0]

    slots = torch.arange(experts.numel(), device=x.device).view(experts.shape)
    hidden = activate(chosen((x @ w1.mT + b1[:, None])[:, :, None]), slots)
    return chosen(torch.einsum("tkh,eoh->etko", hidden, w2) + b2[:, None, None])
