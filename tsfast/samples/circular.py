import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples


@samples(
    awkward=[*SERIES_SIZES, {"length": 1}, {"taps": 1, "bias": None}, {"length": 3, "taps": 7}],
    paper=[{"batch": 32, "length": 96, "channels": 7, "outputs": 512}],
)
def circular_conv(
    batch: int = 3, length: int = 12, channels: int = 5, outputs: int = 9, taps: int = 3
) -> Arguments:
    return {
        "x": torch.randn(batch, length, channels),
        "weight": torch.randn(outputs, channels, taps) / (channels * taps) ** 0.5,
        "bias": torch.randn(outputs),
    }
