"""What a stage is told when it is built."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    """The arguments of `Composed`, with `seq_len` that of the stage's own stream.

    An encoder also learns that it maps `[batch, tokens, width]` to the same. Its tokens run along
    time, or across channels where the embedding makes one token of each.
    """

    seq_len: int
    pred_len: int
    channels: int
    d_model: int
    layers: int
    heads: int
    hidden: int
    dropout: float
    cycle_len: int
    kernel_size: int
    patch_len: int
    stride: int
    tokens: int = 0
    width: int = 0
