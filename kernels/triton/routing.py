"""Subspace affinity and top-k routing. A program holds all the scores of a few tokens."""

from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, dense, launch, power_of_two
from .tiles import block_of, kernel, load_matrix, span, store_matrix


@triton.jit
def project(
    z: tl.tensor,
    bases: tl.tensor,
    t: tl.tensor,
    j: tl.tensor,
    size: tl.tuple,
    PRECISION: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """`(z · D)[t, j]`; `size` is (tokens, width, experts, columns of one expert)."""
    result = tl.zeros([t.shape[0], j.shape[0]], tl.float32)
    for first in range(0, size[1], TILE):
        d = span(first, TILE)
        right = load_matrix(bases, d, j, size[1], size[2] * size[3])
        result = tl.dot(
            load_matrix(z, t, d, size[0], size[1]), right, result, input_precision=PRECISION
        )
    return result


@triton.jit
def choose(
    scores: tl.tensor,
    t: tl.tensor,
    e: tl.tensor,
    tokens: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    weights: tl.tensor,
    experts: tl.tensor,
) -> None:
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
    t: tl.tensor,
    e: tl.tensor,
    tokens: tl.tensor,
    k: tl.tensor,
    weights: tl.tensor,
    experts: tl.tensor,
    dweights: tl.tensor,
) -> tl.tensor:
    gates = tl.zeros([t.shape[0], e.shape[0]], tl.float32)
    grads = tl.zeros([t.shape[0], e.shape[0]], tl.float32)
    for j in range(k):
        here = tl.load(experts + t * k + j, t < tokens, -1)[:, None] == e[None, :]
        gates = tl.where(here, tl.load(weights + t * k + j, t < tokens, 0.0)[:, None], gates)
        grads = tl.where(here, tl.load(dweights + t * k + j, t < tokens, 0.0)[:, None], grads)
    return gates * (grads - tl.sum(gates * grads, 1)[:, None])


@triton.jit
def energies(
    z: tl.tensor,
    bases: tl.tensor,
    t: tl.tensor,
    e: tl.tensor,
    size: tl.tuple,
    eta: tl.tensor,
    PRECISION: tl.constexpr,
    TILE: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tensor:
    energy = tl.zeros([t.shape[0], e.shape[0]], tl.float32)
    for first in range(0, size[2] * size[3], COLUMNS):
        j = span(first, COLUMNS)
        projected = project(z, bases, t, j, size, PRECISION, TILE)
        owner = (j.to(tl.int32)[:, None] // size[3] == e[None, :]).to(tl.float32)
        energy = tl.dot(projected * projected, owner, energy, input_precision="ieee")
    return tl.where((e < size[2])[None, :], energy + eta * size[3], 0.0)


@kernel
def subspace_route_forward_kernel(
    z: tl.tensor, bases: tl.tensor, noise: tl.tensor, affinity: tl.tensor, weights: tl.tensor,
    experts: tl.tensor, size: tl.tuple, k: tl.tensor, eta: tl.tensor,
    leading: tl.tensor,
    PRECISION: tl.constexpr, TILE: tl.constexpr, COLUMNS: tl.constexpr, EXPERTS: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2], size[3])
    t, e = block_of(0, TILE), span(0, EXPERTS)
    energy = energies(z, bases, t, e, size, eta, PRECISION, TILE, COLUMNS)
    scores = energy / tl.where(t < size[0], tl.sum(energy, 1), 1.0)[:, None]
    store_matrix(affinity, t, e, size[0], size[2], scores)
    if noise is not None:
        scores += load_matrix(noise, t, e, size[0], size[2]) * tl.log(1 + tl.exp(scores))
    if weights is not None:
        choose(scores, t, e, size[0], size[2], k, weights, experts)


@kernel
def subspace_route_backward_kernel(
    z: tl.tensor, bases: tl.tensor, noise: tl.tensor, weights: tl.tensor, experts: tl.tensor,
    daffinity: tl.tensor, dweights: tl.tensor, dprojected: tl.tensor,
    size: tl.tuple, k: tl.tensor, eta: tl.tensor,
    leading: tl.tensor,
    PRECISION: tl.constexpr, TILE: tl.constexpr, COLUMNS: tl.constexpr, EXPERTS: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the gradient of z · D."""
    size = (leading, size[1], size[2], size[3])
    t, e = block_of(0, TILE), span(0, EXPERTS)
    energy = energies(z, bases, t, e, size, eta, PRECISION, TILE, COLUMNS)
    total = tl.where(t < size[0], tl.sum(energy, 1), 1.0)[:, None]
    share, grad = energy / total, load_matrix(daffinity, t, e, size[0], size[2])
    if dweights is not None:
        routed = choose_backward(t, e, size[0], k, weights, experts, dweights)
        if noise is not None:
            routed *= 1 + load_matrix(noise, t, e, size[0], size[2]) * tl.sigmoid(share)
        grad += routed
    slope = 2 * (grad - tl.sum(grad * share, 1)[:, None]) / total
    for first in range(0, size[2] * size[3], COLUMNS):
        j = span(first, COLUMNS)
        owner = (j.to(tl.int32)[None, :] // size[3] == e[:, None]).to(tl.float32)
        value = tl.dot(slope, owner, input_precision="ieee")
        value *= project(z, bases, t, j, size, PRECISION, TILE)
        store_matrix(dprojected, t, j, size[0], size[2] * size[3], value)


@kernel
def topk_route_forward_kernel(
    scores: tl.tensor,
    weights: tl.tensor,
    experts: tl.tensor,
    tokens: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    TILE: tl.constexpr,
    EXPERTS: tl.constexpr,
) -> None:
    t, e = block_of(0, TILE), span(0, EXPERTS)
    choose(load_matrix(scores, t, e, tokens, count), t, e, tokens, count, k, weights, experts)


@kernel
def topk_route_backward_kernel(
    weights: tl.tensor,
    experts: tl.tensor,
    dweights: tl.tensor,
    dscores: tl.tensor,
    tokens: tl.tensor,
    count: tl.tensor,
    k: tl.tensor,
    TILE: tl.constexpr,
    EXPERTS: tl.constexpr,
) -> None:
    t, e = block_of(0, TILE), span(0, EXPERTS)
    store_matrix(
        dscores, t, e, tokens, count, choose_backward(t, e, tokens, k, weights, experts, dweights)
    )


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
        subspace_route_forward_kernel,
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
        subspace_route_backward_kernel,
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
    _over_tokens(
        topk_route_forward_kernel, tokens, count, dense(scores), weights, experts, tokens, count, k
    )


def topk_route_backward(
    scores: Tensor, k: int, weights: Tensor, experts: Tensor, dweights: Tensor, dscores: Tensor
) -> None:
    (tokens, count), inputs = scores.shape, map(dense, (weights, experts, dweights))
    _over_tokens(topk_route_backward_kernel, tokens, count, *inputs, dscores, tokens, count, k)
