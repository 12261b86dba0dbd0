"""Samples for attention of any length."""

from typing import Any

import torch

from tsfast.ops import attention_heads as op
from tsfast.reference import attention as plain
from tsfast.samples.declaration import Arguments, patch_tokens, samples


@samples(
    awkward=[
        {"batch": 1, "heads": 1, "tokens": 1, "keys": 1, "size": 1, "width": 1, "mask": ""},
        {"batch": 1, "tokens": 67, "keys": 101, "causal": True, "mask": "", "p": 0.0},
        {"batch": 1, "heads": 1, "tokens": 130, "keys": 33, "causal": True, "mask": "boolean"},
        {"batch": 1, "tokens": 17, "size": 67, "width": 17, "mask": "padding"},
    ],
    paper=[
        {"batch": 32, "heads": 8, "tokens": 144, "keys": 96, "size": 64, "width": 64, "mask": ""},
        {
            "batch": 32,
            "heads": 8,
            "tokens": 96,
            "keys": 96,
            "size": 16,
            "width": 16,
            "causal": True,
        },
    ],
    sweep=lambda *shape: patch_tokens(*shape) | {"keys": patch_tokens(*shape)["tokens"]},
    own_axes=(0, 1),
    constants=("mask",),
)
def dot_product_attention(
    batch: int = 2, heads: int = 2, tokens: int = 5, keys: int = 7, size: int = 3, width: int = 4,
    mask: str = "additive", causal: bool = False, p: float = 0.2,
) -> Arguments:  # fmt: skip
    masks = {
        "additive": lambda: torch.randn(tokens, keys),
        "boolean": lambda: torch.rand(batch, 1, tokens, keys) < 0.5,
        "padding": lambda: torch.arange(keys) < keys - 2,
        "": lambda: None,
    }
    shapes = {"q": (tokens, size), "k": (keys, size), "v": (keys, width)}
    heads_last = {
        name: torch.randn(batch, n, heads, d).transpose(1, 2) for name, (n, d) in shapes.items()
    }
    return heads_last | {"mask": masks[mask](), "p": p, "causal": causal}


@samples(
    awkward=[
        {"batch": 1, "tokens": 67, "keys": 33, "fill": -3.0, "p": 0.0},
        {"batch": 1, "tokens": 17, "keys": 17, "fill": -torch.inf, "causal": True},
    ],
    paper=[{"batch": 32, "heads": 8, "tokens": 96, "keys": 96, "size": 16, "width": 16}],
    own_axes=(0, 1),
    constants=("bias",),
    functions=(op.filled_attention, plain.filled_attention),
)
def filled_attention(fill: float = -1e4, **sizes: Any) -> Arguments:
    """The first key is never hidden, except from a last query whose fill is finite."""
    arguments = dot_product_attention(**sizes)
    bias = arguments.pop("mask")
    bias[:, 1:].masked_fill_(bias[:, 1:] > 0.5, torch.inf)
    if fill > -torch.inf:
        bias[-1] = torch.inf
    return arguments | {"bias": bias, "scale": 0.4, "fill": fill}
