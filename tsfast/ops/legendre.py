"""FiLM's Legendre memory, without its states.

The recurrence, the FFT and the one step that is read of the inverse FFT are linear and fixed, so
they are one table from the series to the kept modes. The weights then act on that table, or on
the batch's modes if those are fewer.
"""

import collections

import torch
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.host.private import is_exporting, is_traced
from tsfast.ops.core import checks
from tsfast.ops.core.constants import HoldsTables
from tsfast.ops.core.opaque import opaque
from tsfast.reference import legendre as plain
from tsfast.reference.precision import in_float32
from tsfast.reference.transform import waves

_recent: collections.deque[tuple[tuple[object, ...], Tensor, Tensor, Tensor]]
_recent = collections.deque(maxlen=12)


def _responses(transition: Tensor, drive: Tensor, length: int) -> Tensor:
    """`[length, order]` in float64: the state j steps after an impulse."""
    power, rows = transition.double().T, drive.double()[None]
    while len(rows) < length:
        rows, power = torch.cat([rows, rows @ power]), power @ power
    return rows[:length]


def _build(transition: Tensor, drive: Tensor, length: int, modes: int, step: int) -> Tensor:
    """`[2, order, modes, length]`: what the real and the imaginary weights multiply."""
    steps, bins = (torch.arange(n, device=drive.device) for n in (length, modes))
    forward, inverse = (waves(length, bins, back, torch.float64) for back in (False, True))
    responses = _responses(transition, drive, length).T[:, None]
    # An impulse at step s reaches the last length - s states.
    re, im = (responses * forward).cumsum(2).flip(2).chunk(2, 1)
    from_re, from_im = inverse[:, (step - steps) % length].chunk(2)
    table = torch.stack([re * from_re + im * from_im, re * from_im - im * from_re])
    # Products of the tiniest entries would be denormal, and many times slower.
    return torch.where(table.abs() < 1e-20, 0, table).to(drive.dtype)


def _table(transition: Tensor, drive: Tensor, *sizes: int) -> Tensor:
    if is_traced() or transition.requires_grad or drive.requires_grad or not drive.is_cpu:
        return _build(transition, drive, *sizes)
    key = *sizes, drive.dtype
    # By value: the two are buffers of a checkpoint, which anything may write to.
    for other, old_transition, old_drive, table in tuple(_recent):
        if key == other and drive.equal(old_drive) and transition.equal(old_transition):
            return table
    with torch.inference_mode(False):
        table = _build(transition, drive, *sizes)
        _recent.append((key, transition.clone(), drive.clone(), table))
    return table


@opaque
@in_float32
def legendre_memory(
    x: Tensor, transition: Tensor, drive: Tensor, real: Tensor, imaginary: Tensor, step: int
) -> Tensor:
    """One step of the filtered states of x `[..., L]`, as `[..., outputs]`.

    The states follow `c_t = transition · c_(t-1) + drive · x_t`. Their lowest modes over time are
    mixed by the complex weights `[order, outputs, modes]`, and the others dropped.
    """
    length, (order, outputs, modes) = checks.features("x", x), real.shape
    checks.real("the weights", real, None, x)
    if modes > length // 2 + 1 or not -length <= step < length:
        raise ValueError(f"x has {length} steps, too few for {modes} modes and step {step}")
    if select(x) == "reference" and x.numel() and not is_exporting():
        return plain.legendre_memory(x, transition, drive, real, imaginary, step)
    table, rows = _table(transition, drive, length, modes, step), x.reshape(-1, length)
    count = rows.shape[0]  # may be symbolic
    on_batch = type(count) is int and count * (length + outputs) < length * outputs
    is_frozen = not torch.compiler.is_compiling() and is_traced() and not torch.is_grad_enabled()
    # In an exported or a frozen model the weights are constant, and so is the weighted table.
    if on_batch and not is_exporting() and not is_frozen:
        of_batch = (table.view(-1, length) @ rows.T).view(2, order, modes, -1)
        y = _weighted(real, imaginary, of_batch).T
    else:
        y = rows @ _weighted(real, imaginary, table).T
    return y.reshape(*x.shape[:-1], outputs)


def _weighted(real: Tensor, imaginary: Tensor, modes: Tensor) -> Tensor:
    """`[outputs, n]` from modes `[2, order, modes, n]`."""
    first, second = (part.transpose(0, 1).flatten(1) for part in (real, imaginary))
    return torch.addmm(first @ modes[0].flatten(0, 1), second, modes[1].flatten(0, 1))


def legendre_matrices(order: int, window: int) -> tuple[Tensor, Tensor]:
    """The translated Legendre system of Gu et al. (2020), by the bilinear rule, in float64."""
    n = torch.arange(order, dtype=torch.float64)
    rates, signs = (2 * n + 1) / window, 1 - 2 * (n % 2)
    system = -rates[:, None] * torch.where(n[:, None] < n, 1, signs[:, None] * signs)
    eye = torch.eye(order, dtype=torch.float64)
    both = torch.linalg.solve(
        eye - system / 2, torch.cat([eye + system / 2, (rates * signs)[:, None]], 1)
    )
    return both[:, :-1], both[:, -1]


class LegendreMemory(HoldsTables):
    """One of FiLM's experts, from `[B, L, C]` to `[B, pred_len, C]`.

    It projects the last `window` steps on Legendre polynomials, filters the states in their lowest
    modes, and evaluates the polynomials from the state at `step`.

    Examples:
        >>> layer = ops.LegendreMemory(window=96, pred_len=24, order=32, modes=8)
        >>> layer(torch.randn(8, 96, 7)).shape
        torch.Size([8, 24, 7])
    """

    transition: Tensor
    drive: Tensor
    polynomials: Tensor

    def __init__(
        self, window: int, pred_len: int, order: int = 256, modes: int = 32, step: int = -1
    ) -> None:
        super().__init__()
        checks.positive(window=window, pred_len=pred_len, order=order, modes=modes)
        if window < pred_len:
            raise ValueError(f"window is {window}, but must cover pred_len, {pred_len}")
        self.window, self.pred_len, self.order, self.step = window, pred_len, order, step
        self.real, self.imaginary = (
            nn.Parameter(torch.rand(order, order, modes) / order**2) for _ in range(2)
        )
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        transition, drive = legendre_matrices(self.order, self.window)
        at = 1 - 2 * torch.arange(self.window, dtype=torch.float64)[-self.pred_len :] / self.window
        polynomials = torch.special.legendre_polynomial_p(at, torch.arange(self.order)[:, None])
        found = {"transition": transition, "drive": drive, "polynomials": polynomials}
        return {name: x.to(torch.get_default_dtype()).contiguous() for name, x in found.items()}

    def forward(self, x: Tensor) -> Tensor:
        checks.series("x", x)
        weights = self.transition, self.drive, self.real, self.imaginary
        return (legendre_memory(x[:, -self.window :].mT, *weights, self.step) @ self.polynomials).mT
