import torch

from tsfast.samples.declaration import Arguments, Sizes, complex_normal, samples

FRAMINGS: list[Sizes] = [
    {"batch": 1, "length": 5, "channels": 1},
    {"batch": 2, "length": 37, "channels": 9, "n_fft": 16},
    {"batch": 1, "length": 70, "channels": 2, "n_fft": 32},
    {"length": 19, "n_fft": 7, "hop": 2},
    {"length": 24, "n_fft": 6, "hop": 6},
    {"batch": 1, "length": 43, "n_fft": 38},
    {"length": 9, "n_fft": 2},
]
PAPER: list[Sizes] = [{"batch": 128, "length": 512, "channels": 7, "n_fft": n} for n in (16, 8, 32)]


@samples(awkward=[*FRAMINGS, {"hop": 11}], paper=PAPER)
def stft(batch: int = 3, length: int = 13, channels: int = 3) -> Arguments:
    return {"x": torch.randn(batch, length, channels), "n_fft": 8}


@samples(awkward=FRAMINGS, paper=PAPER)
def istft(
    batch: int = 3, length: int = 13, channels: int = 3, n_fft: int = 8, hop: int | None = None
) -> Arguments:
    spec = complex_normal(batch, channels, n_fft // 2 + 1, length // (hop or n_fft // 2) + 1)
    return {"spec": spec, "n_fft": n_fft, "hop": hop, "length": length}
