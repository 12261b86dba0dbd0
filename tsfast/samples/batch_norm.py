import torch

from tsfast.reference.batch_norm import normalized
from tsfast.samples.declaration import NO_AFFINE, SERIES_SIZES, Arguments, samples


@samples(
    awkward=[
        *SERIES_SIZES[1:],
        {"length": 37, "activation": "relu", "activation_first": False},
        {"batch": 70, "activation": "silu", "activation_first": False} | NO_AFFINE,
        {"length": 17, "activation": "identity"},
        {"batch": 129, "length": 131, "channels": 2},  # a channel that outgrows the cache
    ],
    paper=[
        {"batch": 1792, "length": 16, "channels": 12},
        {"batch": 16, "length": 84, "channels": 448, "activation_first": False},
    ],
    has_triton_kernel=False,
    baseline=lambda **arguments: normalized(**arguments)[0],
)
def activation_batch_norm(batch: int = 2, length: int = 6, channels: int = 3) -> Arguments:
    weight, bias = torch.randn(2, channels)
    return {"x": torch.randn(batch, channels, length), "weight": weight, "bias": bias}
