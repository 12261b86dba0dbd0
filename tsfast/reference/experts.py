"""A mixture of two-layer perceptrons."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import functorch_is_active, is_exporting
from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32
from tsfast.reference.waiting import may_wait


@in_float32
def moe_mlp(
    x: Tensor, weights: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor,
    p: float = 0.0,
) -> Tensor:  # fmt: skip
    run: Callable[..., Tensor] = chosen_experts if may_wait(x) else _padded_groups
    if is_exporting() or functorch_is_active():
        run = _every_expert
    return (dropout(run(x, experts, w1, b1, w2, b2), p) * weights[..., None]).sum(1)


def chosen_experts(x: Tensor, experts: Tensor, *layers: Tensor) -> Tensor:
    order = experts.flatten().argsort(stable=True)
    counts = experts.flatten().bincount(minlength=len(layers[0])).tolist()
    groups = x.index_select(0, order // experts.shape[1]).split(counts)
    results = [
        F.linear(F.linear(group, w1, b1).relu(), w2, b2)
        for group, w1, b1, w2, b2 in zip(groups, *layers, strict=True)
    ]
    return torch.cat(results).index_select(0, order.argsort()).unflatten(0, experts.shape)


def _padded_groups(
    x: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor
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
    hidden = torch.baddbmm(b1[:, None], padded.unflatten(0, (-1, size)), w1.mT).relu()
    results = torch.baddbmm(b2[:, None], hidden, w2.mT).flatten(0, 1)
    return results.index_select(0, places).unflatten(0, experts.shape)


def _every_expert(
    x: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor
) -> Tensor:
    """The same with no shape that depends on the data, as export and vmap need."""
    results = ((x @ w1.mT + b1[:, None]).relu() @ w2.mT + b2[:, None]).transpose(0, 1)
    return results.gather(1, experts[..., None].expand(-1, -1, w2.shape[1]))
