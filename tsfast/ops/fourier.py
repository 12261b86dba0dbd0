"""FNet's token mixer."""

from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.children import fusable
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Linear, primitive


@primitive(reference.fourier_mix)
def _fourier_mix(x: Linear[Tensor]) -> Tensor:
    return dense_like(x)


@planned(reference.fourier_mix)
def fourier_mix(x: Tensor) -> Tensor:
    """The real part of the unnormalised 2-D DFT over the last two axes of x `[..., N, D]`."""
    checks.real("x", x)
    if x.dim() < 2 or x.shape[-1] == 0 or x.shape[-2] == 0:
        raise ValueError(f"x must have shape [..., tokens, width], got {list(x.shape)}")
    return _fourier_mix(select(x), x)


@fusable
class FourierMix(nn.Module):
    """`fourier_mix` as a layer, to stand in for self-attention.

    Examples:
        >>> ops.FourierMix()(torch.randn(8, 12, 16)).shape
        torch.Size([8, 12, 16])
    """

    def forward(self, x: Tensor) -> Tensor:
        return fourier_mix(x)
