import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples


@samples(
    awkward=[
        *SERIES_SIZES,
        {"length": 37, "channels": 17, "taps": 9, "dilation": 3, "padding": (24, 0)},
        {"length": 41, "taps": 16, "stride": 16, "padding": 0, "bias": None},
        {"length": 20, "stride": 3, "dilation": 2, "padding": (0, 7)},
        {"length": 5, "taps": 1, "padding": 11},
        {"length": 70, "channels": 12, "width": 4, "outputs": 15, "dilation": 2},
        {"batch": 7, "channels": 6, "width": 2, "taps": 1, "padding": 0},
        {"outputs": 6},
    ],
    paper=[
        {"batch": 16, "length": 84, "channels": 448, "taps": 51, "padding": 25},
        {"batch": 16, "length": 84, "channels": 448, "width": 64, "taps": 1, "padding": 0},
    ],
    has_triton_kernel=False,
)
def grouped_conv(
    batch: int = 2, length: int = 6, channels: int = 3, taps: int = 3, width: int = 1,
    outputs: int | None = None,
) -> Arguments:  # fmt: skip
    weight = torch.randn(outputs or channels, width, taps)
    bias = torch.randn(len(weight))
    return {"x": torch.randn(batch, channels, length), "weight": weight, "bias": bias, "padding": 1}
