"""Samples for the Inception block."""

import torch

from tsfast import ops
from tsfast.samples.declaration import LayerSample, layer


@layer
def inception_layer() -> LayerSample:
    return ops.InceptionConv2d(2, 3, 3), (torch.randn(3, 2, 2, 7),)


@layer
def inception_layer_in_the_fourier_domain() -> LayerSample:
    return ops.InceptionConv2d(8, 8, 5), (torch.randn(4, 8, 5, 9),)
