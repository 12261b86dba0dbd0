"""FEDformer's blocks on chosen Fourier modes. Series are `[B, L, heads, size]`.

The chosen modes are a small DFT matrix, and the loop over them is one batch of real matmuls. A
spectrum is `[B, 2, modes, heads, size]`: the real parts, then the imaginary ones.
"""

import random
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.backends.tables import kept
from tsfast.host.private import is_exporting
from tsfast.ops.core import checks
from tsfast.ops.core.opaque import opaque
from tsfast.ops.transpose import dense
from tsfast.reference import modes as plain
from tsfast.reference.precision import in_float32
from tsfast.reference.transform import waves


@kept
def _waves(length: int, device: torch.device, modes: Any, inverse: bool, dtype: Any) -> Tensor:
    return waves(length, torch.tensor(modes), inverse, torch.float64).to(dtype).to(device)


def _spectrum(x: Tensor, modes: Sequence[int]) -> Tensor:
    table = _waves(x.shape[1], x.device, tuple(modes), False, x.dtype)
    spectrum = torch.bmm(table.expand(x.shape[0], -1, -1), x.flatten(2))
    return spectrum.view(x.shape[0], 2, len(modes), *x.shape[2:])


def _mixed_series(
    spectrum: Tensor, real: Tensor, imaginary: Tensor, places: Sequence[int], length: int,
    scale: float = 1.0,
) -> Tensor:  # fmt: skip
    """Laid out with time contiguous, as the inverse FFT leaves it."""
    batch, _, modes, heads, _ = spectrum.shape
    re, im = (dense(part.permute(3, 0, 1, 2)).flatten(0, 1) for part in (real, imaginary))
    rows = spectrum.reshape(2 * batch, modes * heads, re.shape[1]).transpose(0, 1)
    turned = torch.stack([-spectrum[:, 1], spectrum[:, 0]], 1)
    mixed = torch.baddbmm(rows @ re, turned.view_as(rows.transpose(0, 1)).transpose(0, 1), im)
    mixed = mixed.view(modes, heads, batch, 2, re.shape[2]).permute(3, 0, 2, 1, 4)
    table = _waves(length, spectrum.device, tuple(places), True, spectrum.dtype)
    series = mixed.reshape(2 * modes, batch * heads * re.shape[2]).T @ (table * scale)
    return series.view(batch, heads, re.shape[2], length).permute(0, 3, 1, 2)


def _is_plain(x: Tensor, real: Tensor, *mode_lists: Sequence[int]) -> bool:
    """Checks the arguments, and says whether the reference serves them."""
    checks.real("x", x, ["batch", "steps", *real.shape[:2]], real)
    for modes in mode_lists:
        if not modes or min(modes) < 0 or max(modes) > x.shape[1] // 2:
            raise ValueError(f"x has {x.shape[1]} steps, which lack some of the modes {modes}")
    return select(x) == "reference" and x.numel() > 0 and not is_exporting()


@opaque
@in_float32
def fourier_modes(
    x: Tensor, real: Tensor, imaginary: Tensor, modes: Sequence[int], places: Sequence[int]
) -> Tensor:
    """Mixes mode `modes[m]` of x by weights `[heads, size, outputs, m]` into mode `places[m]`."""
    if _is_plain(x, real, modes, places):
        return plain.fourier_modes(x, real, imaginary, modes, places)
    return _mixed_series(_spectrum(x, modes), real, imaginary, places, x.shape[1])


@opaque
@in_float32
def fourier_cross_modes(
    q: Tensor, k: Tensor, real: Tensor, imaginary: Tensor, modes: Sequence[int],
    key_modes: Sequence[int], activation: str, places: Sequence[int] | None = None,
) -> Tensor:  # fmt: skip
    """Attention of the modes of q to those of k, then `fourier_modes`' weights, over the widths.

    The activation is "tanh" (of each part), "complex tanh" or "softmax" (of the moduli).
    """
    places = places or modes
    if _is_plain(q, real, modes, places) | _is_plain(k, real, key_modes):
        options = modes, key_modes, activation, places
        return plain.fourier_cross_modes(q, k, real, imaginary, *options)
    queries, keys = (
        _spectrum(x, m).permute(0, 3, 1, 2, 4).flatten(2, 3)
        for x, m in ((q, modes), (k, key_modes))
    )
    (a, b), (c, d) = (half.chunk(2, 3) for half in (queries @ keys.mT).chunk(2, 2))
    if activation == "tanh":
        re, im = (a - d).tanh(), (b + c).tanh()
    elif activation == "complex tanh":  # torch's own takes one value at a time
        t, sin, cos = (a - d).tanh(), (angle := b + c).sin(), angle.cos()
        share = 1 / torch.addcmul(cos * cos, turned := t * sin, turned)
        re, im = t * share, torch.addcmul(sin, turned, t, value=-1) * cos * share
    else:
        scores = plain.activate_scores(torch.complex(a - d, b + c), activation)
        re, im = scores.real, scores.imag
    found = torch.cat([torch.cat([re, -im], 3), torch.cat([im, re], 3)], 2) @ keys
    spectrum = found.unflatten(2, (2, len(modes))).permute(0, 2, 3, 1, 4).contiguous()
    scale = 1 / (real.shape[0] ** 2 * real.shape[1] * real.shape[2])
    return _mixed_series(spectrum, real, imaginary, places, q.shape[1], scale)


def choose_modes(length: int, count: int, seed: int | None = None) -> list[int]:
    """`count` of the modes below Nyquist's: drawn from the seed, or without one the lowest."""
    below = range(max(1, length // 2))
    count = min(count, len(below))
    return sorted(below[:count] if seed is None else random.Random(seed).sample(below, count))


class FourierModes(nn.Module):
    """FEDformer's Fourier block on `[B, L, dim]`: each head's chosen modes get their own matrix.

    With `key_modes` it is the cross block, `layer(x, memory)`.

    Args:
        places: the modes of the result, by default the chosen ones. The authors' code writes to
            the lowest, `range(len(modes))`.

    Examples:
        >>> ops.FourierModes(dim=16, heads=4, modes=[0, 1, 4])(torch.randn(8, 96, 16)).shape
        torch.Size([8, 96, 16])
    """

    def __init__(
        self, dim: int, heads: int, modes: Sequence[int], places: Sequence[int] | None = None,
        key_modes: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.heads(dim, heads)
        self.modes, self.places = list(modes), list(modes if places is None else places)
        self.key_modes = None if key_modes is None else list(key_modes)
        if len(self.places) != len(self.modes):
            raise ValueError(f"there are {len(self.modes)} modes, but {len(self.places)} places")
        shape = heads, dim // heads, dim // heads, len(self.modes)
        self.real, self.imaginary = (nn.Parameter(torch.rand(shape) / dim**2) for _ in range(2))

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        weights, (heads, size) = (self.real, self.imaginary), self.real.shape[:2]
        checks.series("x", x, channels=heads * size)
        q = x.unflatten(2, (heads, size))
        if self.key_modes is None:
            return fourier_modes(q, *weights, self.modes, self.places).flatten(2)
        checks.series("memory", memory, channels=heads * size)
        assert memory is not None
        k = memory.unflatten(2, (heads, size))
        y = fourier_cross_modes(q, k, *weights, self.modes, self.key_modes, "tanh", self.places)
        return y.flatten(2)
