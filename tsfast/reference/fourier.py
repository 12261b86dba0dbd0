"""FNet's token mixer."""

import torch
from torch import Tensor

from tsfast.host.private import is_exporting
from tsfast.reference.precision import in_float32
from tsfast.reference.transform import waves


@in_float32
def fourier_mix(x: Tensor) -> Tensor:
    if is_exporting() or x.numel() == 0:
        tables = (waves(n, torch.arange(n, device=x.device), dtype=x.dtype) for n in x.shape[-2:])
        (re_n, im_n), (re_d, im_d) = (table.chunk(2) for table in tables)
        return re_n @ (x @ re_d) - im_n @ (x @ im_d)
    return torch.fft.fft2(x).real
