import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[{"batch": 1, "width": 1}, {"batch": 67, "width": 17}, {"p": 0.9}, {"p": 1.0}],
    paper=[{"batch": 10752, "width": 128}],
)
def dropout(batch: int = 5, width: int = 13) -> Arguments:
    return {"x": torch.randn(batch, width), "p": 0.3}
