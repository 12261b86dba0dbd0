"""Samples for the residual norm."""

import torch

from tsfast import ops
from tsfast.samples.declaration import Arguments, LayerSample, layer, patch_rows, samples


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


@layer
def residual_layer() -> LayerSample:
    return ops.ResidualNorm(4, 0.2), (torch.randn(3, 12, 4), torch.randn(3, 12, 4))


@layer
def batch_norm_layer() -> LayerSample:
    return ops.ResidualBatchNorm(4, 0.2), (torch.randn(3, 12, 4), torch.randn(3, 12, 4))
