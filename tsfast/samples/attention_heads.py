import torch

from tsfast.samples.declaration import Arguments, Sizes, samples

_ENCODER: Sizes = {"batch": 32, "heads": 8, "tokens": 96, "keys": 96}


@samples(
    awkward=[
        {"batch": 1, "heads": 1, "tokens": 1, "keys": 1, "size": 1, "width": 1, "mask": ""},
        {"batch": 1, "tokens": 67, "keys": 101, "causal": True, "mask": "", "p": 0.0},
        {"batch": 1, "heads": 1, "tokens": 130, "keys": 33, "causal": True, "mask": "boolean"},
        {"batch": 1, "tokens": 17, "size": 67, "width": 17, "mask": "padding"},
    ],
    paper=[
        _ENCODER | {"tokens": 144, "size": 64, "width": 64, "mask": ""},
        _ENCODER | {"size": 16, "width": 16, "causal": True},
    ],
    constants=("mask",),
)
def dot_product_attention(
    batch: int = 2, heads: int = 2, tokens: int = 5, keys: int = 7, size: int = 3, width: int = 4,
    mask: str = "additive",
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
    return heads_last | {"mask": masks[mask](), "p": 0.2, "causal": False}
