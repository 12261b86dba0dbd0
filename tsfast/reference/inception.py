"""TimesNet's Inception block."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.precision import in_callers_dtype


@in_callers_dtype
def inception_conv2d(
    x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor | None]
) -> Tensor:
    results = [F.conv2d(x, w, b, padding="same") for w, b in zip(weights, biases, strict=True)]
    return torch.stack(results).mean(0)
