from functools import partial
from typing import Any

import torch

from tsfast.reference.recurrent import GATES, in_torch
from tsfast.samples.declaration import Arguments, samples

_AWKWARD = [
    {"batch": 1, "length": 1, "channels": 1, "width": 1, "layers": 1},
    {"batch": 53, "length": 9, "channels": 7, "width": 25, "layers": 1, "started": False},
    {"batch": 5, "length": 41, "channels": 17, "width": 33, "bidirectional": True},
    {"biased": False, "layers": 3, "p": 0.0},
]
_COMMON: dict[str, Any] = {
    "paper": [
        {"batch": 32, "length": 96, "channels": 7, "width": width, "started": False}
        for width in (48, 64)
    ],
    "has_triton_kernel": False,
}


def _arguments(
    cell: str, batch: int, length: int = 4, channels: int = 3, width: int = 5, layers: int = 2,
    bidirectional: bool = False, biased: bool = True, started: bool = True, p: float = 0.2,
) -> Arguments:  # fmt: skip
    ways, rows, weights = 1 + bidirectional, GATES[cell] * width, []
    for i in range(layers * ways):
        shapes = (rows, channels if i < ways else ways * width), (rows, width), (rows,), (rows,)
        weights += [torch.randn(shape) / (2 * width**0.5) for shape in shapes[: 4 if biased else 2]]
    names = ("h0", "c0")[: 1 + (cell == "lstm")] if started else ()
    states = {name: torch.randn(layers * ways, batch, width) for name in names}
    options = {"bidirectional": bidirectional, "p": p}
    return {"x": torch.randn(batch, length, channels), "weights": weights, **states, **options}


@samples(awkward=_AWKWARD, baseline=partial(in_torch, "lstm"), **_COMMON)
def lstm(batch: int = 2, **sizes: Any) -> Arguments:
    return _arguments("lstm", batch, **sizes)


@samples(awkward=_AWKWARD, baseline=partial(in_torch, "gru"), **_COMMON)
def gru(batch: int = 2, **sizes: Any) -> Arguments:
    return _arguments("gru", batch, **sizes)


@samples(
    awkward=[*_AWKWARD, {"activation": "relu"}],
    baseline=lambda activation, **others: in_torch(activation, **others),
    **_COMMON,
)
def rnn(batch: int = 2, activation: str = "tanh", **sizes: Any) -> Arguments:
    return _arguments(activation, batch, **sizes) | {"activation": activation}
