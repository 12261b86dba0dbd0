import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples


@samples(
    awkward=[*SERIES_SIZES, {"cycle_len": 1}, {"cycle_len": 31}],
    paper=[{"batch": 64, "length": 96, "channels": 321, "cycle_len": 168}],
)
def add_cycle(batch: int = 3, length: int = 12, channels: int = 5, cycle_len: int = 5) -> Arguments:
    return {
        "x": torch.randn(batch, length, channels),
        "table": torch.randn(cycle_len, channels),
        "index": torch.randint(-(2**40), 2**40, (batch,)),
        "scale": -1.0,
    }
