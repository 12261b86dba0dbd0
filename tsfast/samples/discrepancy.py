import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[
        {"batch": 2, "others": 2, "width": 1},
        {"batch": 33, "others": 9, "width": 17, "sigma": None},
        {"batch": 2, "others": 263, "width": 1},
        {"width": 35, "sigma": 9.0},
    ],
    paper=[{"batch": 2048, "others": 2048, "width": 16, "sigma": 5.0}],
)
def mmd(batch: int = 7, others: int = 5, width: int = 3) -> Arguments:
    x = torch.randn(max(2, batch), width)  # fewer samples are an error
    return {"x": x, "y": 1.5 * torch.randn(others, width) + 1, "sigma": 1.5}
