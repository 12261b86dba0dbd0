import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[
        {"batch": 1, "length": 1, "count": 1},
        {"batch": 2, "length": 37, "count": 17, "start": 9_000_000},
        {"start": -3_000_000, "value": None, "position": None},
        {"fractions": True},
        {"length": 37, "count": 1, "start": 9_000_000, "fractions": True},
        {"length": 23, "count": 2, "start": -3_000_000},
    ],
    paper=[{"batch": 32, "length": 816, "count": 256, "start": 5000}],
)
def periodic_embed(
    batch: int = 3, length: int = 5, count: int = 4, start: int = 0, fractions: bool = False
) -> Arguments:
    t = start + torch.randint(9, (batch, 1)) + torch.arange(length)
    return {
        "value": torch.randn(batch, length, 2 * count),
        "position": torch.randn(length, 2 * count),
        "omega": 3 * torch.rand(count),
        "phase": torch.randn(count),
        "t": t + torch.rand(t.shape) if fractions else t,
    }
