"""Each op in plain PyTorch: its definition, the tests' oracle and the fallback.

Names and signatures are those of `tsfast.ops`, where they are documented and checked.
"""

from tsfast.reference.dropout import dropout
from tsfast.reference.feed_forward import activation_dropout, feed_forward
from tsfast.reference.losses import frequency_loss
from tsfast.reference.norm import instance_norm, rescale, reversible_norm
from tsfast.reference.spectral import norm_spectral_modulate, spectral_modulate

__all__ = [
    "activation_dropout",
    "dropout",
    "feed_forward",
    "frequency_loss",
    "instance_norm",
    "norm_spectral_modulate",
    "rescale",
    "reversible_norm",
    "spectral_modulate",
]
