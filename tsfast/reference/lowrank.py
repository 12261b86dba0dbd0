"""TFDNet's individual kernel."""

import torch
from torch import Tensor


def lowrank_bin_matmul(spec: Tensor, mix: Tensor, basis: Tensor) -> Tensor:
    weight = torch.einsum("ci,imno->cmno", mix, basis)
    return torch.einsum("bcmn,cmno->bcmo", spec, weight)
