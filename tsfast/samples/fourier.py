import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[
        {"batch": 1, "tokens": 1, "width": 1},
        {"batch": 17, "tokens": 2, "width": 16},
        {"batch": 2, "tokens": 37, "width": 19},
    ],
    paper=[{"batch": 896, "tokens": 12, "width": 16}],
)
def fourier_mix(batch: int = 3, tokens: int = 5, width: int = 6) -> Arguments:
    return {"x": torch.randn(batch, tokens, width)}
