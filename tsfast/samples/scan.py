import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[
        {"batch": 1, "length": 1, "channels": 1, "states": 1},
        {"length": 19, "channels": 37, "states": 7},
        {"batch": 1, "length": 9, "channels": 16, "states": 33, "D": None},
    ],
    paper=[{"batch": 32, "length": 96, "channels": 256, "states": 16}],
)
def selective_scan(
    batch: int = 2, length: int = 5, channels: int = 3, states: int = 4
) -> Arguments:
    return {
        "u": torch.randn(batch, length, channels),
        "delta": torch.rand(batch, length, channels),
        "A": -2 * torch.rand(channels, states),
        "B": torch.randn(batch, length, states),
        "C": torch.randn(batch, length, states),
        "D": torch.randn(channels),
    }
