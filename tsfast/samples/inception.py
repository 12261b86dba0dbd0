"""Samples for the Inception block."""

import torch

from tsfast import ops
from tsfast.samples.declaration import LayerSample, layer


@layer
def inception_layer() -> LayerSample:
    return ops.InceptionConv2d(2, 3, 3), (torch.randn(3, 2, 2, 7),)
