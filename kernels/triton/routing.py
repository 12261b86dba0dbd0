"""Subspace affinity and top-k routing.

A program holds all the scores of a few tokens, so projecting, scoring, choosing and the softmax
take one launch. Scores are float32 whatever the inputs are. Backward forms the projections again.
The bases come transposed, `[count · rank, width]`. `topk_route` runs the same kernels without them.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, dot_precision, launch, power_of_two
from .mlp import Slots, Weight, project
from .sums import floats
from .tiles import Tile, dot, load, matrix, own_block, span, store

TILE = tl.constexpr(16)


@triton.jit
def energies(
    z: tl.tensor, bases: Weight, t: tl.tensor, e: tl.tensor, tokens: tl.tensor, width: tl.tensor,
    count: tl.tensor, rank: tl.tensor, eta: float, PRECISION: tl.constexpr, STEP: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Each token's energy in each subspace, and their total."""
    energy = tl.zeros([TILE, e.shape[0]], tl.float32)
    for first in range(0, count * rank, STEP):
        j = span(first, STEP)
        projected = project(z, bases, 0, t, j, tokens, width, count * rank, PRECISION, TILE)
        owner = (j.to(tl.int32)[:, None] // rank == e[None, :]).to(tl.float32)
        energy = dot(projected * projected, owner, energy, "ieee")
    energy = tl.where((e < count)[None, :], energy + eta * rank, 0.0)
    return energy, tl.where(t < tokens, tl.sum(energy, 1), 1.0)[:, None]


@triton.jit(do_not_specialize=["tokens"])
def subspace_route_forward_kernel(
    z: tl.tensor, bases: Weight, noise: tl.tensor, affinity: tl.tensor, weights: tl.tensor,
    experts: tl.tensor, tokens: tl.tensor, width: tl.tensor, count: tl.tensor, rank: tl.tensor,
    k: tl.tensor, eta: tl.tensor, PRECISION: tl.constexpr, EXPERTS: tl.constexpr,
    STEP: tl.constexpr,
) -> None:  # fmt: skip
    """Stores the best k and their softmax. Without bases, z holds the scores."""
    t, e = own_block(0, TILE), span(0, EXPERTS)
    tile = matrix(t, e, tokens, count)
    if bases is None:
        scores = load(z, tile)
    else:
        energy, total = energies(z, bases, t, e, tokens, width, count, rank, eta, PRECISION, STEP)
        scores = energy / total
    store(affinity, tile, scores)
    if noise is not None:
        scores += load(noise, tile) * tl.log(1 + tl.exp(scores))
    if weights is not None:
        size = tl.abs(scores).to(tl.int32, bitcast=True)  # keys order as torch sorts: NaN highest
        keys = tl.where(scores != scores, 2147483647, tl.where(scores < 0, -size, size))
        keys = tl.where((e < count)[None, :], keys, -2147483647)
        place = tl.full(scores.shape, -1, tl.int32)
        for j in range(k):
            best = tl.min(tl.where(keys == tl.max(keys, 1)[:, None], e[None, :], count), 1)
            place = tl.where(e[None, :] == best[:, None], j, place)
            keys = tl.where(place < 0, keys, -2147483647)
        top = tl.sum(tl.where(place == 0, scores, 0.0), 1)
        gates = tl.where(place < 0, 0.0, tl.exp(scores - top[:, None]))
        chosen = Tile(t[:, None] * k + place, (place >= 0) & (t < tokens)[:, None])
        store(weights, chosen, gates / tl.sum(gates, 1)[:, None])
        store(experts, chosen, tl.broadcast_to(e[None, :], scores.shape))


@triton.jit(do_not_specialize=["tokens"])
def subspace_route_backward_kernel(
    z: tl.tensor, bases: Weight, noise: tl.tensor, weights: tl.tensor, experts: tl.tensor,
    daffinity: tl.tensor, dweights: tl.tensor, result: tl.tensor, tokens: tl.tensor,
    width: tl.tensor, count: tl.tensor, rank: tl.tensor, k: tl.tensor, eta: tl.tensor,
    PRECISION: tl.constexpr, EXPERTS: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the gradient of z · bases, or without bases that of the scores."""
    t, e = own_block(0, TILE), span(0, EXPERTS)
    tile, grad = matrix(t, e, tokens, count), tl.zeros([TILE, EXPERTS], tl.float32)
    if dweights is not None:
        gates = grad
        for n in range(k):
            choice = Tile(t * k + n, t < tokens)
            here = tl.load(experts + choice.at, choice.inside, -1)[:, None] == e[None, :]
            gates = tl.where(here, load(weights, choice)[:, None], gates)
            grad = tl.where(here, load(dweights, choice)[:, None], grad)
        grad = gates * (grad - tl.sum(gates * grad, 1)[:, None])
    if bases is None:
        store(result, tile, grad)
    else:
        energy, total = energies(z, bases, t, e, tokens, width, count, rank, eta, PRECISION, STEP)
        share, columns = energy / total, count * rank
        grad = grad * (1 + load(noise, tile) * tl.sigmoid(share)) + load(daffinity, tile)
        denergy = 2 * (grad - tl.sum(grad * share, 1)[:, None]) / total
        for first in range(0, columns, STEP):
            j = span(first, STEP)
            owner = (j.to(tl.int32)[None, :] // rank == e[:, None]).to(tl.float32)
            value = tl.dot(denergy, owner, input_precision="ieee")
            value *= project(z, bases, 0, t, j, tokens, width, columns, PRECISION, TILE)
            store(result, matrix(t, j, tokens, columns), value)


def _over_tokens(
    kernel: Any, z: Tensor, count: int, k: int, bases: Tensor | None = None, **arguments: Any
) -> None:
    width, columns = (0, 0) if bases is None else bases.shape
    step = 64 if count <= 32 and columns > 32 else 32  # with many experts a wide tile would spill
    launch(
        kernel, (blocks(len(z), TILE),), z=z, bases=None if bases is None else bases.T[None], k=k,
        tokens=len(z), width=width, count=count, rank=columns // count, **arguments, STEP=step,
        EXPERTS=power_of_two(count), PRECISION=dot_precision(torch.float32),
    )  # fmt: skip


def subspace_route_forward(
    z: Tensor, bases: Tensor, noise: Tensor | None, count: int, k: int, eta: float,
    affinity: Tensor, weights: Tensor, experts: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    _over_tokens(
        subspace_route_forward_kernel, z, count, k, bases, eta=eta, noise=noise,
        affinity=affinity, weights=weights if k else None, experts=experts,
    )  # fmt: skip


def subspace_route_backward(
    z: Tensor, bases: Tensor, noise: Tensor | None, count: int, k: int, eta: float,
    weights: Tensor, experts: Tensor, saved: Tensor, daffinity: Tensor, dweights: Tensor | None,
    dz: Tensor | None, dbases: Tensor | None,
) -> None:  # fmt: skip
    dprojected, tokens = floats(z, len(z), bases.shape[1]), Slots(len(z), torch.float32)
    _over_tokens(
        subspace_route_backward_kernel, z, count, k, bases, eta=eta, noise=noise, experts=experts,
        weights=weights, daffinity=daffinity, dweights=dweights if k else None, result=dprojected,
    )  # fmt: skip
    if dz is not None:
        tokens.linear(dprojected, bases[None], dz)
    tokens.weight_gradient(dprojected, z, dbases)


def topk_route_forward(scores: Tensor, k: int, weights: Tensor, experts: Tensor) -> None:
    kernel = subspace_route_forward_kernel
    _over_tokens(kernel, scores, scores.shape[1], k, weights=weights, experts=experts)


def topk_route_backward(
    scores: Tensor, k: int, weights: Tensor, experts: Tensor, dweights: Tensor, dscores: Tensor
) -> None:
    _over_tokens(
        subspace_route_backward_kernel, scores, scores.shape[1], k, weights=weights,
        experts=experts, dweights=dweights, result=dscores,
    )  # fmt: skip
