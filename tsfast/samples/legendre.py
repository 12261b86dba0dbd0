"""Samples for the Legendre memory."""

import torch

from tsfast import ops
from tsfast.samples.declaration import LayerSample, layer


@layer
def legendre_layer() -> LayerSample:
    return ops.LegendreMemory(10, 5, order=6, modes=3), (torch.randn(3, 12, 4),)
