import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples


@samples(
    awkward=[*SERIES_SIZES, {"batch": 1, "length": 130, "channels": 67}],
    paper=[{"batch": 32, "length": 96, "channels": 512}],
)
def transposed_copy(batch: int = 3, length: int = 12, channels: int = 5) -> Arguments:
    return {"x": torch.randn(batch, length, channels)}
