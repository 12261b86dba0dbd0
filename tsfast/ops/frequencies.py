"""Finds the dominant frequencies of a series.

Each round takes the clear peaks of the residual's FFT, then moves all frequencies off the grid
together, alternating least squares for the amplitudes with Gauss-Newton steps. A refined sinusoid
takes its leakage with it, so no later round finds it again. A quadratic is fitted alongside, and a
peak that slides to the lowest frequency counts as trend. Frequencies are in FFT bins here.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.ops.core import checks

_LOWEST = 1.5  # a period must repeat, or it is a trend
_APART = 2.0  # between a new peak and a known one
_PEAK_SHARE = 0.03  # of the strongest peak's power; a weaker one waits for a cleaner residual
_SPARE = 2  # candidates beyond k, since the grid misjudges a peak by up to 4 dB
_MOST_STEPS, _SETTLED = 8, 0.02


class _Fit:
    """A quadratic and sinusoids, fitted to the rows of series `[C, T]`."""

    def __init__(self, series: Tensor) -> None:
        self.series, self.length = series, series.shape[1]
        steps = torch.arange(self.length, dtype=torch.float64, device=series.device)
        self.time = (steps - steps.mean()) * (2 * torch.pi / self.length)
        powers = torch.stack([self.time**n for n in range(3 if self.length >= 32 else 2)], 1)
        self.trend = (torch.linalg.qr(powers).Q.T * self.length**0.5).to(series.dtype)
        self.bins, self.basis = steps[:0], self.trend
        self.amplitudes = (self.trend @ series.T).double() / self.length

    def refine(self, bins: Tensor) -> None:
        for _ in range(_MOST_STEPS):
            step = self._solve(bins)
            moved = (bins + step.clamp(-0.5, 0.5)).clamp(_LOWEST, self.length / 2)
            crowded = ((moved[:, None] - moved).abs() < 1).sum(1) > 1
            moved = torch.where(crowded, bins, moved)
            # A peak is settled when the step that is left is lost in the noise, or is tiny.
            unsettled = ((moved - bins).abs() > _SETTLED) & self.significant
            bins = moved
            if not unsettled.any():
                break
        self._solve(bins)

    def _solve(self, bins: Tensor) -> Tensor:
        """Fits the amplitudes, and returns the Gauss-Newton step of the frequencies."""
        count, dtype = len(bins), self.series.dtype
        angle = (bins[:, None] * self.time).remainder_(2 * torch.pi).to(dtype)
        cos, sin, time = angle.cos(), angle.sin(), self.time.to(dtype)
        rows = torch.cat([self.trend, cos, sin, -time * sin, time * cos])
        split = len(rows) - 2 * count
        gram, projected = (rows @ rows.T).double(), (rows @ self.series.T).double()
        inverse = torch.linalg.pinv(gram[:split, :split], rtol=1e-6, hermitian=True)
        self.bins, self.basis, self.amplitudes = bins, rows[:split], inverse @ projected[:split]
        waves, cross = self.amplitudes[len(self.trend) :], gram[split:, :split]
        energy = waves.square().sum(1) * gram.diagonal()[len(self.trend) : split]
        self.energy = energy.view(2, count).sum(0)
        gradient = (
            ((projected[split:] - cross @ self.amplitudes) * waves).sum(1).view(2, count).sum(0)
        )
        curvature = (gram[split:, split:] - cross @ inverse @ cross.T) * (waves @ waves.T)
        curvature = curvature.view(2, count, 2, count).sum((0, 2))
        scale = curvature.diagonal().clamp(min=1e-30).rsqrt()
        scaled = torch.linalg.pinv(curvature * scale * scale[:, None], rtol=1e-6, hermitian=True)
        step = scale * (scaled @ (gradient * scale))
        self.significant = step * gradient > 1e-6 * self.energy.max()
        return step

    def peaks(self, most: int) -> Tensor:
        """Where the residual's spectrum peaks, away from the frequencies that are known."""
        power = self.time.new_zeros(self.length // 2 + 1)
        amplitudes = self.amplitudes.T.to(self.series.dtype)
        channels = max(1, (1 << 19) // self.length)  # at a time, to stay in cache
        for part, own in zip(self.series.split(channels), amplitudes.split(channels), strict=True):
            spectrum = torch.view_as_real(torch.fft.rfft(part.addmm(own, self.basis, alpha=-1)))
            power += spectrum.square_().sum(0).sum(1)
        grid = torch.arange(len(power), device=power.device)
        free = (grid >= _LOWEST) & ((grid[:, None] - self.bins).abs() >= _APART).all(1)
        local = free & (power >= F.max_pool1d(power[None], 5, 1, 2)[0])
        best, at = torch.where(local if local.any() else free, power, -1).topk(most)
        at = at[best >= max(0, _PEAK_SHARE * float(best[0]))]
        at = at[~((at[:, None] - at).abs() < _APART).tril(-1).any(1)]  # equal neighbours
        # Without a window, the larger neighbour's size tells how far off the grid a peak is.
        size = F.pad(power.sqrt(), (0, 1))
        side = torch.where(size[at + 1] > size[at - 1], 1, -1)
        offset = (size[at + side] / (size[at + side] + size[at])).nan_to_num().clamp(max=0.5)
        return (at + side * offset).clamp(max=self.length / 2)


@torch.no_grad()
def find_periods(x: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`extract_frequencies`, with each frequency's share of the variance. Both are float64."""
    checks.real("x", x, ["steps", "channels"])
    checks.positive(k=k, **{"x's channel count": x.shape[1]})
    most = (len(x) - 4) // 8
    if k > most:
        raise ValueError(
            f"k is {k}, too large for x's length: {len(x)} steps can tell at most {max(0, most)} "
            "frequencies apart"
        )
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    series = torch.sub(x.T, x[0, :, None], out=x.new_empty(x.shape[::-1]))
    size = float(torch.stack(series.aminmax()).abs().max())
    if not size < torch.inf:
        raise ValueError("x holds NaN or infinity; fill or drop those rows first")
    if size == 0:
        raise ValueError("x is constant, so it has no frequencies")
    series.div_(size).sub_(series.mean(1, keepdim=True))
    with torch.autocast(x.device.type, enabled=False):
        fit = _Fit(series)
        while (found := int((fit.bins > _LOWEST).sum())) < k:
            peaks = fit.peaks(min(k + _SPARE, most) - found)
            if len(peaks) == 0:
                raise ValueError(f"k is {k}, too large: x has room for only {found} frequencies")
            fit.refine(torch.cat([fit.bins, peaks]))
    energy, order = torch.where(fit.bins > _LOWEST, fit.energy, -1).topk(k)
    omega = fit.bins[order] * (2 * torch.pi / len(x))
    return omega, energy / series.norm(dim=1).square().sum()


def extract_frequencies(x: Tensor, k: int) -> Tensor:
    """The k dominant frequencies of x `[T, C]` in radians per step, strongest first.

    They need not lie on the FFT's grid, and an offset or a trend is not mistaken for one. Channels
    count by their variance, so standardise those in different units. Pass training rows only.
    """
    omega, _ = find_periods(x, k)
    return omega.to(torch.promote_types(x.dtype, torch.float32))
