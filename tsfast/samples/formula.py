"""Samples for an elementwise formula."""

import torch

from tsfast.ops import formula as op
from tsfast.reference import formula as plain
from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples

# sin(x - shift) · tanh(0.5 · (x - shift)) · gain
_STEPS = (
    *(("sub", 0, 1), ("sin", 3, 0), ("number", 0.5, 0), ("mul", 5, 3), ("tanh", 6, 0)),
    *(("mul", 4, 7), ("mul", 8, 2)),
)


@samples(
    awkward=[*SERIES_SIZES[:3], {"summed": 0b010}, {"length": 37, "channels": 17, "summed": 0b110}],
    paper=[{"batch": 224, "length": 96, "channels": 96, "summed": 0b010}],
    functions=(op.formula, plain.formula),
    has_triton_kernel=False,
)
def formula(batch: int = 2, length: int = 6, channels: int = 3, summed: int = 0) -> Arguments:
    shapes = (batch, length, channels), (length, 1), (channels,)
    return {"inputs": [torch.randn(shape) for shape in shapes], "steps": _STEPS, "summed": summed}
