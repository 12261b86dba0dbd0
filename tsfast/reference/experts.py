"""A mixture of two-layer perceptrons."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import functorch_is_active, is_exporting
from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32


@in_float32
def moe_mlp(
    x: Tensor, weights: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor,
    p: float = 0.0,
) -> Tensor:  # fmt: skip
    fixed_shapes = is_exporting() or functorch_is_active()
    run = _every_expert if fixed_shapes else chosen_experts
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


def _every_expert(
    x: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor
) -> Tensor:
    """The same with no shape that depends on the data, as export and vmap need."""
    results = ((x @ w1.mT + b1[:, None]).relu() @ w2.mT + b2[:, None]).transpose(0, 1)
    return results.gather(1, experts[..., None].expand(-1, -1, w2.shape[1]))
