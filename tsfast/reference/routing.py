"""TFPS's pattern identifier and router."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import is_exporting
from tsfast.reference.precision import in_float32


@in_float32
def subspace_affinity(z: Tensor, bases: Tensor, num_experts: int, eta: float = 5) -> Tensor:
    columns = bases.shape[1] // num_experts
    energy = (z @ bases).square().unflatten(1, (num_experts, columns)).sum(2) + eta * columns
    return energy / energy.sum(1, keepdim=True)


@in_float32
def topk_route(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    if k == 1:
        best, experts = scores.max(1, keepdim=True)
    elif is_exporting():  # ONNX's TopK sends ties to the lower index
        best, experts = scores.topk(k)
    else:  # torch's does not
        best, experts = (part[:, :k] for part in scores.sort(dim=1, descending=True, stable=True))
    return best.softmax(1), experts


@in_float32
def subspace_route(
    z: Tensor, bases: Tensor, num_experts: int, k: int, eta: float = 5, noise: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    affinity = subspace_affinity(z, bases, num_experts, eta)
    scores = affinity if noise is None else affinity + noise * F.softplus(affinity)
    return affinity, *topk_route(scores, k)
