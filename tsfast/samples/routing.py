from typing import Any

import torch

from tsfast import reference
from tsfast.samples.declaration import Arguments, Sizes, samples

_AWKWARD: list[Sizes] = [
    {"batch": 1, "width": 1, "num_experts": 1, "columns": 1},
    {"batch": 67, "width": 33, "num_experts": 17, "columns": 2},
    {"batch": 3, "width": 9, "num_experts": 256, "columns": 1},
    {"batch": 21, "width": 161, "num_experts": 3, "columns": 5},
]
_PAPER = [{"batch": 1536, "width": 112, "num_experts": 16, "columns": 7}]


def _by_topk(scores: torch.Tensor, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The reference sorts, to break ties by index. That is slower."""
    best, experts = scores.topk(k)
    return best.softmax(1), experts


def _route_by_topk(k: int, noise: torch.Tensor | None, **arguments: Any) -> Any:
    s = reference.subspace_affinity(**arguments)
    return s, *_by_topk(s if noise is None else s + noise * torch.nn.functional.softplus(s), k)


@samples(awkward=[*_AWKWARD, {"eta": 0}], paper=_PAPER)
def subspace_affinity(
    batch: int = 5, width: int = 10, num_experts: int = 3, columns: int = 3
) -> Arguments:
    z, bases = torch.randn(batch, width), torch.randn(width, num_experts * columns) / width**0.5
    return {"z": z, "bases": bases, "num_experts": num_experts, "eta": 0.5}


@samples(
    awkward=[
        {"batch": 1, "experts": 1, "k": 1},
        {"batch": 67, "experts": 17, "k": 17},
        {"experts": 256},
    ],
    paper=[{"batch": 1536, "experts": 16}],
    baseline=_by_topk,
)
def topk_route(batch: int = 5, experts: int = 6) -> Arguments:
    return {"scores": torch.randn(batch, experts), "k": 2}


@samples(
    awkward=[*_AWKWARD, {"noisy": False}, {"k": 1}],
    paper=_PAPER,
    constants=["noise"],
    baseline=_route_by_topk,
)
def subspace_route(k: int = 2, noisy: bool = True, **sizes: Any) -> Arguments:
    arguments = subspace_affinity(**sizes)
    experts = arguments["num_experts"]
    noise = torch.randn(len(arguments["z"]), experts) if noisy else None
    return {**arguments, "k": min(k, experts), "noise": noise}
