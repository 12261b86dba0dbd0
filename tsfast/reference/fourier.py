"""FNet's token mixer."""

import torch
from torch import Tensor

from tsfast.host.private import is_exporting
from tsfast.reference.precision import in_float32
from tsfast.reference.transform import dft_matrices


@in_float32
def fourier_mix(x: Tensor) -> Tensor:
    if is_exporting() or x.numel() == 0:
        (cos_n, sin_n), (cos_d, sin_d) = (dft_matrices(size, x) for size in x.shape[-2:])
        return cos_n @ (x @ cos_d) - sin_n @ (x @ sin_d)
    return torch.fft.fft2(x).real
