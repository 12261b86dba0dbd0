import torch

from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.samples.declaration import Arguments, Sizes, samples

SWIGLU: Sizes = {"activation": "silu", "gated": True, "bias": False}


@samples(
    awkward=[
        {"batch": 1, "width": 1},
        {"batch": 67, "width": 17, "activation": "relu"},
        {"p": 0.0},
        *({"activation": name} for name in ACTIVATIONS[2:]),
    ],
    paper=[{"batch": 9408, "width": 256}],
)
def activation_dropout(batch: int = 5, width: int = 13) -> Arguments:
    return {"x": 2 * torch.randn(batch, width), "p": 0.3}


@samples(
    awkward=[
        {"batch": 1},
        {"batch": 65, "width": 1, "hidden": 1, "outputs": 1},
        {"batch": 131, "width": 49, "hidden": 101, "outputs": 17, "activation": "relu"},
        {"batch": 64, "width": 200, "hidden": 16, "p": 0.0},
        {"batch": 130, "width": 7, "hidden": 99, "outputs": 2, "activation": "relu"},
        {"inner": 7, "batch": 11, "activation": "silu", "bias": False},
        {"inner": 83, "batch": 2, "width": 49, "activation": "elu"},
        SWIGLU,
        {"inner": 43, "batch": 3, "width": 49, "hidden": 69, "gated": True},
        {"batch": 193, "width": 7, "hidden": 49, "gated": True, "activation": "relu"},
    ],
    paper=[{"batch": 10752, "width": 16, "hidden": 128, "outputs": 16}],
)
def feed_forward(
    batch: int = 9, width: int = 5, hidden: int = 11, outputs: int = 6, inner: int = 0,
    bias: bool = True, gated: bool = False,
) -> Arguments:  # fmt: skip
    return {
        "x": torch.randn(batch, width, inner) if inner else torch.randn(batch, width),
        "w1": torch.randn(hidden, width) / width**0.5,
        "b1": torch.randn(hidden) if bias else None,
        "w2": torch.randn(outputs, hidden) / hidden**0.5,
        "b2": torch.randn(outputs) if bias else None,
        "p": 0.3,
        "axis": 1 if inner else -1,
        "w_gate": torch.randn(hidden, width) / width**0.5 if gated else None,
    }
