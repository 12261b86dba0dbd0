"""Subspace affinity and top-k routing.

A program holds all the scores of a few tokens, so projecting, scoring, choosing and the softmax
take one launch. Scores are float32 whatever the inputs are. Backward forms the projections again.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, dot_precision, launch, power_of_two
from .mlp import Slots, Weight, project
from .sums import floats
from .tiles import block_of, dot, load, load_matrix, span, store_matrix

TILE = 16


class Subspaces(NamedTuple):
    """The sizes of the bases, `[width, experts · rank]`."""

    width: tl.tensor
    experts: tl.tensor
    rank: tl.tensor


@triton.jit
def choose(
    scores: tl.tensor, t: tl.tensor, e: tl.tensor, tokens: tl.tensor, count: tl.tensor,
    k: tl.tensor, weights: tl.tensor, experts: tl.tensor,
) -> None:  # fmt: skip
    """Stores the best k and their softmax. Keys order as torch sorts: NaN highest."""
    size = tl.abs(scores).to(tl.int32, bitcast=True)
    keys = tl.where(scores != scores, 2147483647, tl.where(scores < 0, -size, size))
    keys = tl.where((e < count)[None, :], keys, -2147483647)
    rank = tl.full(scores.shape, -1, tl.int32)
    for j in range(k):
        best = tl.min(tl.where(keys == tl.max(keys, 1)[:, None], e[None, :], count), 1)
        rank = tl.where(e[None, :] == best[:, None], j, rank)
        keys = tl.where(rank < 0, keys, -2147483647)
    top = tl.sum(tl.where(rank == 0, scores, 0.0), 1)
    gates = tl.where(rank < 0, 0.0, tl.exp(scores - top[:, None]))
    at, chosen = t[:, None] * k + rank, (rank >= 0) & (t < tokens)[:, None]
    tl.store(weights + at, gates / tl.sum(gates, 1)[:, None], chosen)
    tl.store(experts + at, tl.broadcast_to(e[None, :], scores.shape), chosen)


@triton.jit
def choose_backward(
    t: tl.tensor, e: tl.tensor, tokens: tl.tensor, k: tl.tensor, weights: tl.tensor,
    experts: tl.tensor, dweights: tl.tensor,
) -> tl.tensor:  # fmt: skip
    gates = tl.zeros([t.shape[0], e.shape[0]], tl.float32)
    grads = tl.zeros([t.shape[0], e.shape[0]], tl.float32)
    for j in range(k):
        here = tl.load(experts + t * k + j, t < tokens, -1)[:, None] == e[None, :]
        gates = tl.where(here, load(weights + t * k + j, t < tokens)[:, None], gates)
        grads = tl.where(here, load(dweights + t * k + j, t < tokens)[:, None], grads)
    return gates * (grads - tl.sum(gates * grads, 1)[:, None])


@triton.jit
def energies(
    z: tl.tensor, bases: Weight, size: Subspaces, t: tl.tensor, e: tl.tensor, tokens: tl.tensor,
    eta: tl.tensor, PRECISION: tl.constexpr, TILE: tl.constexpr, COLUMNS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    energy, columns = tl.zeros([t.shape[0], e.shape[0]], tl.float32), size.experts * size.rank
    for first in range(0, columns, COLUMNS):
        j = span(first, COLUMNS)
        projected = project(z, bases, 0, t, j, tokens, size.width, columns, PRECISION, TILE)
        owner = (j.to(tl.int32)[:, None] // size.rank == e[None, :]).to(tl.float32)
        energy = dot(projected * projected, owner, energy, "ieee")
    return tl.where((e < size.experts)[None, :], energy + eta * size.rank, 0.0)


@triton.jit(do_not_specialize=["tokens"])
def subspace_route_forward_kernel(
    z: tl.tensor, bases: Weight, size: Subspaces, noise: tl.tensor, affinity: tl.tensor,
    weights: tl.tensor, experts: tl.tensor, tokens: tl.tensor, k: tl.tensor, eta: tl.tensor,
    PRECISION: tl.constexpr, TILE: tl.constexpr, COLUMNS: tl.constexpr, EXPERTS: tl.constexpr,
) -> None:  # fmt: skip
    t, e = block_of(0, TILE), span(0, EXPERTS)
    energy = energies(z, bases, size, t, e, tokens, eta, PRECISION, TILE, COLUMNS)
    scores = energy / tl.where(t < tokens, tl.sum(energy, 1), 1.0)[:, None]
    store_matrix(affinity, t, e, tokens, size.experts, scores)
    if noise is not None:
        scores += load_matrix(noise, t, e, tokens, size.experts) * tl.log(1 + tl.exp(scores))
    if weights is not None:
        choose(scores, t, e, tokens, size.experts, k, weights, experts)


@triton.jit(do_not_specialize=["tokens"])
def subspace_route_backward_kernel(
    z: tl.tensor, bases: Weight, size: Subspaces, noise: tl.tensor, weights: tl.tensor,
    experts: tl.tensor, daffinity: tl.tensor, dweights: tl.tensor, dprojected: tl.tensor,
    tokens: tl.tensor, k: tl.tensor, eta: tl.tensor, PRECISION: tl.constexpr, TILE: tl.constexpr,
    COLUMNS: tl.constexpr, EXPERTS: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the gradient of z · bases."""
    t, e, columns = block_of(0, TILE), span(0, EXPERTS), size.experts * size.rank
    energy = energies(z, bases, size, t, e, tokens, eta, PRECISION, TILE, COLUMNS)
    total = tl.where(t < tokens, tl.sum(energy, 1), 1.0)[:, None]
    share, grad = energy / total, load_matrix(daffinity, t, e, tokens, size.experts)
    if dweights is not None:
        routed = choose_backward(t, e, tokens, k, weights, experts, dweights)
        if noise is not None:
            routed *= 1 + load_matrix(noise, t, e, tokens, size.experts) * tl.sigmoid(share)
        grad += routed
    denergy = 2 * (grad - tl.sum(grad * share, 1)[:, None]) / total
    for first in range(0, columns, COLUMNS):
        j = span(first, COLUMNS)
        owner = (j.to(tl.int32)[None, :] // size.rank == e[:, None]).to(tl.float32)
        value = tl.dot(denergy, owner, input_precision="ieee")
        value *= project(z, bases, 0, t, j, tokens, size.width, columns, PRECISION, TILE)
        store_matrix(dprojected, t, j, tokens, columns, value)


@triton.jit(do_not_specialize=["tokens"])
def topk_route_forward_kernel(
    scores: tl.tensor, weights: tl.tensor, experts: tl.tensor, tokens: tl.tensor, count: tl.tensor,
    k: tl.tensor, TILE: tl.constexpr, EXPERTS: tl.constexpr,
) -> None:  # fmt: skip
    t, e = block_of(0, TILE), span(0, EXPERTS)
    choose(load_matrix(scores, t, e, tokens, count), t, e, tokens, count, k, weights, experts)


@triton.jit(do_not_specialize=["tokens"])
def topk_route_backward_kernel(
    weights: tl.tensor, experts: tl.tensor, dweights: tl.tensor, dscores: tl.tensor,
    tokens: tl.tensor, count: tl.tensor, k: tl.tensor, TILE: tl.constexpr, EXPERTS: tl.constexpr,
) -> None:  # fmt: skip
    t, e = block_of(0, TILE), span(0, EXPERTS)
    grad = choose_backward(t, e, tokens, k, weights, experts, dweights)
    store_matrix(dscores, t, e, tokens, count, grad)


def _over_tokens(kernel: Any, tokens: int, padded: int, **arguments: Any) -> None:
    launch(kernel, (blocks(tokens, TILE),), tokens=tokens, TILE=TILE, EXPERTS=padded, **arguments)


def _over_subspaces(kernel: Any, z: Tensor, bases: Tensor, count: int, **arguments: Any) -> None:
    width, columns = bases.shape
    # Wide tiles shorten a program's loops, but with many experts they would spill.
    tile = 64 if count <= 32 and columns > 32 else 32
    _over_tokens(
        kernel, len(z), power_of_two(count), z=z, **arguments, COLUMNS=tile, bases=bases.T[None],
        size=Subspaces(width, count, columns // count), PRECISION=dot_precision(torch.float32),
    )  # fmt: skip


def subspace_route_forward(
    z: Tensor, bases: Tensor, noise: Tensor | None, count: int, k: int, eta: float,
    affinity: Tensor, weights: Tensor, experts: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    _over_subspaces(
        subspace_route_forward_kernel, z, bases, count, noise=noise, affinity=affinity,
        weights=weights if k else None, experts=experts if k else None, k=k, eta=float(eta),
    )  # fmt: skip


def subspace_route_backward(
    z: Tensor, bases: Tensor, noise: Tensor | None, count: int, k: int, eta: float,
    weights: Tensor, experts: Tensor, saved: Tensor, daffinity: Tensor, dweights: Tensor | None,
    dz: Tensor | None, dbases: Tensor | None,
) -> None:  # fmt: skip
    dprojected = floats(z, len(z), bases.shape[1])
    _over_subspaces(
        subspace_route_backward_kernel, z, bases, count, noise=noise, weights=weights,
        experts=experts, daffinity=daffinity, dweights=dweights if k else None,
        dprojected=dprojected, k=k, eta=float(eta),
    )  # fmt: skip
    tokens = Slots(len(z), torch.float32)
    if dz is not None:
        tokens.linear(dprojected, bases[None], dz)
    tokens.weight_gradient(dprojected, z, dbases)


def topk_route_forward(scores: Tensor, k: int, weights: Tensor, experts: Tensor) -> None:
    tokens, count = scores.shape
    _over_tokens(
        topk_route_forward_kernel, tokens, power_of_two(count), scores=scores, weights=weights,
        experts=experts, count=count, k=k,
    )  # fmt: skip


def topk_route_backward(
    scores: Tensor, k: int, weights: Tensor, experts: Tensor, dweights: Tensor, dscores: Tensor
) -> None:
    tokens, count = scores.shape
    _over_tokens(
        topk_route_backward_kernel, tokens, power_of_two(count), weights=weights, experts=experts,
        dweights=dweights, dscores=dscores, count=count, k=k,
    )  # fmt: skip
