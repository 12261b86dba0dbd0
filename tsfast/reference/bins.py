"""TFDNet's shared and gated kernels."""

import torch
from torch import Tensor

from tsfast.reference.dropout import dropout


def bin_matmul(spec: Tensor, weight: Tensor) -> Tensor:
    return torch.einsum("bcmn,mno->bcmo", spec, weight)


def gated_bin_matmul(spec: Tensor, weight: Tensor, gate: Tensor, p: float = 0.0) -> Tensor:
    gates = dropout(torch.einsum("bcmn,kmn->bck", spec, gate).abs().sigmoid(), p)
    products = torch.einsum("bcmn,kmno->bckmo", spec, weight)
    return torch.einsum("bckmo,bck->bcmo", products, gates.to(spec.dtype))
