from typing import Any

import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[
        {"batch": 1, "width": 3},
        {"batch": 300, "width": 16},
        {"batch": 9, "width": 257, "p": 0.0},
        {"update": None},
        {"width": 40, "update": None},
    ],
    paper=[{"batch": 10752, "width": 16}, {"batch": 3072, "width": 512}],
)
def residual_norm(batch: int = 5, width: int = 19) -> Arguments:
    (x, update), (weight, bias) = torch.randn(2, batch, width), torch.randn(2, width)
    return {"x": x, "update": update, "weight": weight, "bias": bias, "p": 0.3}


@samples(
    awkward=[
        {"batch": 3, "width": 1},
        {"batch": 300, "width": 16},
        {"batch": 131, "width": 7, "update": None},
        {"batch": 9, "width": 257, "p": 0.0},
    ],
    paper=[{"batch": 10752, "width": 16}, {"batch": 3072, "width": 512}],
)
def residual_batch_norm(batch: int = 6, **sizes: Any) -> Arguments:
    return residual_norm(batch=batch, **sizes)


@samples(
    awkward=[{"batch": 1, "width": 1}, {"batch": 67, "width": 17}, {"p": 0.0}],
    paper=[{"batch": 3072, "width": 512}],
)
def residual_dropout(batch: int = 5, width: int = 19) -> Arguments:
    return {"x": torch.randn(batch, width), "update": torch.randn(batch, width), "p": 0.3}
