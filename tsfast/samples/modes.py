"""Samples for the blocks on chosen modes."""

import torch

from tsfast import ops
from tsfast.samples.declaration import LayerSample, layer


@layer
def modes_layer() -> LayerSample:
    return ops.FourierModes(4, 2, [0, 2, 6], range(3)), (torch.randn(3, 12, 4),)


@layer
def cross_modes_layer() -> LayerSample:
    return ops.FourierModes(4, 2, [0, 3], key_modes=[0, 2, 4]), (
        torch.randn(3, 12, 4) / 4,
        torch.randn(3, 9, 4) / 4,
    )
