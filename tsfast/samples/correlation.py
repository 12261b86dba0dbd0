"""Samples for auto-correlation."""

import torch

from tsfast import ops
from tsfast.samples.declaration import LayerSample, layer


@layer
def correlation_layer() -> LayerSample:
    return ops.AutoCorrelation(), (torch.randn(3, 12, 4), *torch.randn(2, 3, 9, 4))
