import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples


@samples(
    awkward=[*SERIES_SIZES, {"length": 1}, *({"kernel_size": k} for k in (1, 2, 12, 25, 101))],
    paper=[{"batch": 32, "length": 336, "channels": 321, "kernel_size": 25}],
)
def series_decompose(batch: int = 3, length: int = 12, channels: int = 5) -> Arguments:
    return {"x": torch.randn(batch, length, channels), "kernel_size": 5}
