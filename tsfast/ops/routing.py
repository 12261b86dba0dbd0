"""Which experts a token goes to."""

from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Constant, Layout, Saved, Scratch, primitive
from tsfast.reference.precision import widen

MOST_EXPERTS = 256  # a Triton program holds all of a token's scores
_NARROWEST_SAVED = 32  # a narrower projection is quicker to repeat in backward than to save
_BLOCK = 64  # the most tokens that csrc/ops/routing.cpp takes at a time


@primitive(reference.topk_route)
def _topk_route(scores: Tensor, k: int) -> tuple[Saved[Tensor], Scratch]:
    shape = scores.shape[0], k
    return scores.new_empty(shape, dtype=torch.float32), scores.new_empty(shape, dtype=torch.int64)


def plain_route(
    z: Tensor, bases: Tensor, num_experts: int, k: int, eta: float, noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The reference of `route`."""
    return reference.subspace_route(widen(z), widen(bases), num_experts, k, eta, widen(noise))


@primitive(plain_route)
def _subspace_route(
    z: Tensor, bases: Tensor, noise: Constant[Tensor | None], num_experts: int, k: int, eta: float,
    save: Layout[bool],
) -> tuple[Tensor, Saved[Tensor], Scratch, Scratch]:  # fmt: skip
    (weights, experts), tokens = _topk_route.allocate(z, k), z.shape[0]
    saved = (tokens + _BLOCK - 1) // _BLOCK * _BLOCK if save else 0
    projections = weights.new_empty(saved, bases.shape[1])
    return weights.new_empty(tokens, num_experts), weights, experts, projections


def _routed(backend: str, z: Tensor, *others: Any) -> tuple[Tensor, Tensor, Tensor]:
    save = backend == "cpu" and z.shape[1] >= _NARROWEST_SAVED and torch.is_grad_enabled()
    return _subspace_route(backend, z, *others, save)[:3]


def check_counts(num_experts: int, k: int) -> None:
    checks.positive(num_experts=num_experts, k=k)
    if num_experts > MOST_EXPERTS:
        raise ValueError(f"num_experts is {num_experts}; at most {MOST_EXPERTS} are supported")
    if k > num_experts:
        raise ValueError(f"top_k: k is {k}, but there are only {num_experts} experts")


def _check_subspaces(z: Tensor, bases: Tensor, num_experts: int, k: int, eta: float) -> None:
    checks.real("z", z, ["tokens", "width"])
    checks.real("bases", bases, [z.shape[1], "num_experts · d"], z)
    check_counts(num_experts, k)
    checks.non_negative("eta", eta)
    if bases.numel() == 0 or bases.shape[1] % num_experts:
        raise ValueError(
            f"bases has shape {list(bases.shape)}; its columns must be a positive multiple of "
            f"num_experts, {num_experts}"
        )


@planned(reference.subspace_affinity)
def subspace_affinity(z: Tensor, bases: Tensor, num_experts: int, eta: float = 5) -> Tensor:
    """`s_j ∝ ‖z · D_j‖² + eta · d`, summing to one over the experts j.

    Takes z `[T, q]` and bases `[q, E·d] = [D_1 … D_E]`. Returns `[T, E]`.
    """
    _check_subspaces(z, bases, num_experts, 1, eta)
    backend = select(z)
    if backend == "reference":
        return reference.subspace_affinity(z, bases, num_experts, eta)
    return _routed(backend, z, bases, None, num_experts, 0, eta)[0].to(z.dtype)


@planned(reference.topk_route)
def topk_route(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The softmax over the best k of scores `[T, E]`, and their experts; both `[T, k]`.

    The best comes first, and ties go to the lower index.

    Examples:
        >>> ops.topk_route(torch.tensor([[1.0, 3.0, 3.0]]), k=2)
        (tensor([[0.5000, 0.5000]]), tensor([[1, 2]]))
    """
    checks.real("scores", scores, ["tokens", "experts"])
    check_counts(scores.shape[1], k)
    weights, experts = _topk_route(select(scores), scores, k)
    return weights.to(scores.dtype), experts


@planned(reference.subspace_route)
def subspace_route(
    z: Tensor, bases: Tensor, num_experts: int, k: int, eta: float = 5, noise: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """`s = subspace_affinity(…)` and `topk_route(s + noise · softplus(s), k)`, in one pass.

    Returns s, the weights and the experts. The noise `[T, E]` gets no gradient.

    Examples:
        >>> z, bases = torch.randn(50, 32), torch.randn(32, 4 * 8)
        >>> affinity, weights, experts = ops.subspace_route(z, bases, num_experts=4, k=2)
        >>> experts.shape
        torch.Size([50, 2])
    """
    affinity, weights, experts = route(z, bases, num_experts, k, eta, noise)
    return affinity.to(z.dtype), weights.to(z.dtype), experts


def route(
    z: Tensor, bases: Tensor, num_experts: int, k: int, eta: float, noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`subspace_route`, with float32 results for tokens in half precision."""
    _check_subspaces(z, bases, num_experts, k, eta)
    if noise is not None:
        checks.real("noise", noise, [z.shape[0], num_experts], z)
        noise = noise.detach()
    return _routed(select(z), z, bases, noise, num_experts, k, eta)
