"""What follows the kernel in TFDNet's encoder."""

import torch
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.stft import istft


def frequency_feed_forward(
    spec: Tensor,
    weight: Tensor,
    bias: Tensor,
    n_fft: int,
    length: int,
    hop: int | None = None,
    p: float = 0.0,
    gain: Tensor | None = None,
    total: Tensor | None = None,
) -> Tensor:
    hidden = torch.einsum("bcmn,mp->bcpn", spec, weight) + bias
    spec = spec + torch.view_as_complex(torch.view_as_real(hidden).tanh())
    y = dropout(istft(spec, n_fft, hop, length).mT, p).mT
    if gain is not None:
        y = gain * y
    return y if total is None else total + y
