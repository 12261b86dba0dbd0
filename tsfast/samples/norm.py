import torch

from tsfast.samples.declaration import NO_AFFINE, SERIES_SIZES, Arguments, samples

_PAPER = [{"batch": 32, "length": 336, "channels": 321}]


@samples(awkward=[*SERIES_SIZES, {"length": 1}, {"unbiased": True}], paper=_PAPER)
def instance_norm(batch: int = 3, length: int = 12, channels: int = 5) -> Arguments:
    return {"x": 2 * torch.randn(batch, length, channels) + 1}


@samples(awkward=[*SERIES_SIZES, NO_AFFINE, {"subtract_last": True}], paper=_PAPER)
def reversible_norm(batch: int = 3, length: int = 12, channels: int = 5) -> Arguments:
    weights = {"weight": torch.randn(channels), "bias": torch.randn(channels)}
    return instance_norm(batch=batch, length=length, channels=channels) | weights


@samples(
    awkward=[
        *SERIES_SIZES,
        {"length": 1},
        {"length": 19, "channels": 7},
        {"length": 17, "channels": 47},
    ],
    paper=_PAPER,
)
def rescale(batch: int = 3, length: int = 12, channels: int = 5) -> Arguments:
    scale, shift = torch.randn(batch, 1, channels), torch.randn(batch, 1, channels)
    return {"x": torch.randn(batch, length, channels), "scale": scale, "shift": shift}
