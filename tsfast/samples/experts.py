import torch

from tsfast.samples.declaration import Arguments, samples
from tsfast.samples.feed_forward import SWIGLU


@samples(
    awkward=[
        {"batch": 1, "k": 1, "width": 1, "hidden": 1},
        {"batch": 70, "k": 1, "width": 49, "hidden": 33, "busy": 1, "p": 0.0},
        {"batch": 37, "k": 3, "width": 17, "hidden": 101, "count": 5, "busy": 3},
        {"batch": 37, "width": 49, "hidden": 133, "activation": "gelu", "hidden_p": 0.2},
        {"activation": "sigmoid", "hidden_p": 0.3, "p": 0.0},
        {"batch": 37, "width": 49, "hidden": 69} | SWIGLU,
        {"k": 1, "width": 49, "activation": "gelu", "hidden_p": 0.2, "gated": True},
    ],
    paper=[{"batch": 1536, "k": k, "width": 112, "hidden": 448, "count": 16} for k in (2, 1)],
    checks_indices=True,
)
def moe_mlp(
    batch: int = 7, k: int = 2, width: int = 6, hidden: int = 9, count: int = 3,
    busy: int | None = None, gated: bool = False, bias: bool = True,
) -> Arguments:  # fmt: skip
    return {
        "x": torch.randn(batch, width),
        "weights": torch.rand(batch, k),
        "experts": count - 1 - torch.randint(busy or count, (batch, k)),
        "w1": torch.randn(count, hidden, width) / width**0.5,
        "b1": torch.randn(count, hidden) if bias else None,
        "w2": torch.randn(count, width, hidden) / hidden**0.5,
        "b2": torch.randn(count, width) if bias else None,
        "p": 0.1,
        "w_gate": torch.randn(count, hidden, width) / width**0.5 if gated else None,
    }
