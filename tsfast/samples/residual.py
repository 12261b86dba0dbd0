"""Samples for the residual norm."""

import torch

from tsfast.samples.declaration import Arguments, patch_rows, samples


@samples(
    awkward=[
        {"batch": 1, "width": 3},
        {"batch": 300, "width": 16},
        {"batch": 9, "width": 257, "p": 0.0},
    ],
    paper=[{"batch": 10752, "width": 16}, {"batch": 3072, "width": 512}],
    sweep=patch_rows,
    own_axes=(0,),
)
def residual_norm(batch: int = 5, width: int = 19, p: float = 0.3) -> Arguments:
    (x, update), (weight, bias) = torch.randn(2, batch, width), torch.randn(2, width)
    return {"x": x, "update": update, "weight": weight, "bias": bias, "p": p}
