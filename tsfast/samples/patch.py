import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples

_NO_OFFSETS = {"bias": None, "position": None}
_PATCHTST = {"patch_len": 16, "stride": 8, "padding": 8, "dim": 128}


@samples(
    awkward=[
        *SERIES_SIZES,
        {"length": 41, "patch_len": 19, "stride": 8, "padding": 0, "dim": 33},
        {"patch_len": 2, "stride": 5, "padding": 11, "dim": 1, "p": 0.0} | _NO_OFFSETS,
    ],
    paper=[_PATCHTST | {"batch": 32, "length": 336, "channels": 7}],
)
def patch_embed(
    batch: int = 3, length: int = 12, channels: int = 5, patch_len: int = 4, stride: int = 3,
    padding: int = 2, dim: int = 6,
) -> Arguments:  # fmt: skip
    patches = (length + padding - patch_len) // stride + 1
    arguments = {"x": torch.randn(batch, length, channels), "weight": torch.randn(dim, patch_len)}
    arguments |= {"bias": torch.randn(dim), "position": torch.randn(patches, dim)}
    return {**arguments, "stride": stride, "padding": padding, "p": 0.1}
