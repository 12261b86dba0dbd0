import torch

from tsfast.samples.declaration import Arguments, samples


@samples(
    awkward=[
        {"batch": 1, "tokens": 1, "heads": 1, "size": 1},
        {"batch": 17, "tokens": 4, "heads": 1, "size": 17, "p": 0.0},
        {"batch": 5, "tokens": 37, "heads": 3, "size": 6},
        {"batch": 2, "tokens": 65},
        {"batch": 16, "tokens": 67, "heads": 1},
    ],
    paper=[
        {"batch": 896, "tokens": 12, "heads": 4, "size": 4, "p": 0.0},
        {"batch": 224, "tokens": 42, "heads": 8, "size": 16, "p": 0.1},
    ],
)
def self_attention(batch: int = 3, tokens: int = 5, heads: int = 2, size: int = 3) -> Arguments:
    return {"qkv": torch.randn(batch, tokens, 3 * heads * size), "heads": heads, "p": 0.2}
