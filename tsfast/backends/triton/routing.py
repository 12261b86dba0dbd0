"""Launchers for the router."""

from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch, power_of_two
from tsfast.kernels import routing as kernels

TILE = 16


def _over_tokens(kernel: Any, tokens: int, count: int, *args: Any, **options: int) -> None:
    launch(
        kernel, (blocks(tokens, TILE),), *args, TILE=TILE, EXPERTS=power_of_two(count), **options
    )


def _columns(bases: Tensor, count: int) -> dict[str, int]:
    """Wide tiles shorten a program's loops. With many experts they would spill."""
    return {"COLUMNS": min(64 if count <= 32 else TILE, power_of_two(bases.shape[1]))}


def subspace_route_forward(
    z: Tensor, bases: Tensor, noise: Tensor | None, count: int, k: int, eta: float,
    affinity: Tensor, weights: Tensor, experts: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    size, chosen = (
        (*z.shape, count, bases.shape[1] // count),
        (weights, experts) if k else (None, None),
    )
    inputs = map(dense, (z, bases, noise))
    _over_tokens(
        kernels.route,
        len(z),
        count,
        *inputs,
        affinity,
        *chosen,
        size,
        k,
        float(eta),
        **_columns(bases, count),
    )


def subspace_route_backward(
    z: Tensor, bases: Tensor, noise: Tensor | None, count: int, k: int, eta: float,
    weights: Tensor, experts: Tensor, saved: Tensor, daffinity: Tensor, dweights: Tensor | None,
    dz: Tensor | None, dbases: Tensor | None,
) -> None:  # fmt: skip
    size, dprojected = (
        (*z.shape, count, bases.shape[1] // count),
        z.new_empty(len(z), bases.shape[1]),
    )
    inputs = map(dense, (z, bases, noise, weights, experts, daffinity, dweights if k else None))
    _over_tokens(
        kernels.subspace_route_backward,
        len(z),
        count,
        *inputs,
        dprojected,
        size,
        k,
        float(eta),
        **_columns(bases, count),
    )
    if dz is not None:
        torch.mm(dprojected, bases.T, out=dz)
    if dbases is not None:
        torch.mm(z.T, dprojected, out=dbases)


def topk_route_forward(scores: Tensor, k: int, weights: Tensor, experts: Tensor) -> None:
    tokens, count = scores.shape
    _over_tokens(kernels.topk, tokens, count, dense(scores), weights, experts, tokens, count, k)


def topk_route_backward(
    scores: Tensor, k: int, weights: Tensor, experts: Tensor, dweights: Tensor, dscores: Tensor
) -> None:
    (tokens, count), inputs = scores.shape, map(dense, (weights, experts, dweights))
    _over_tokens(kernels.topk_route_backward, tokens, count, *inputs, dscores, tokens, count, k)
