import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples

_PAPER = [{"batch": 64, "length": 96, "channels": 321}, {"batch": 32, "length": 24, "channels": 7}]


@samples(
    awkward=[*SERIES_SIZES, {"length": 1}, {"alpha": 0.0}, {"alpha": 1.0}],
    paper=_PAPER,
    tolerance=1e-4,  # the direction of a bin near zero is ill-conditioned
)
def frequency_loss(batch: int = 3, length: int = 12, channels: int = 5) -> Arguments:
    shape = batch, length, channels
    return {"pred": torch.randn(shape), "target": torch.randn(shape), "alpha": 0.75}


@samples(awkward=[*SERIES_SIZES, {"scale": 1e-3}, {"scale": 1e3}], paper=_PAPER)
def mixture_loss(
    batch: int = 3, length: int = 12, channels: int = 5, scale: float = 1
) -> Arguments:
    pred, target = scale * torch.randn(2, batch, length, channels)
    return {"pred": pred, "target": target}
