"""The periodic embedding of step numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Addend, Constant, primitive
from tsfast.reference.precision import HALVES
from tsfast.runtime.trees import leaves


def _definition(
    omega: Tensor, phase: Tensor, position: Any, fraction: Any, steps: Tensor, value: Any
) -> Tensor:
    t = steps if fraction is None else steps + fraction.double()
    return reference.periodic_embed(t, omega, phase, value, position)


@primitive(_definition)
def _periodic_embed(
    omega: Tensor, phase: Tensor, position: Tensor | None, fraction: Tensor | None,
    steps: Constant[Tensor], value: Addend[Tensor | None],
) -> Tensor:  # fmt: skip
    return (omega if value is None else value).new_empty(*steps.shape, 2 * omega.shape[0])


@planned()
def periodic_embed(
    t: Tensor, omega: Tensor, phase: Tensor, value: Tensor | None = None,
    position: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """`[cos(ω_k·t + b_k), sin(ω_k·t + b_k)]` pair by pair, plus value and position if given.

    Takes t `[..., L]` of any real dtype, omega (radians per step) and phase `[K]`, value
    `[..., L, 2K]` and position `[L, 2K]`. The angle is reduced in float64, so the result is good
    to 1e-6 at steps in the millions. It has the dtype of value, or else of omega.
    """
    checks.real("omega", omega, ["frequencies"])
    checks.positive(**{"omega's length": omega.shape[0]})
    checks.numbers("t", t, t)
    checks.tensor("omega", omega, None, t)
    width = 2 * omega.shape[0]
    like = next((x for x in leaves((value, phase)) if x.dtype in HALVES), omega)
    checks.real("omega", omega, None, like)  # it stays float32 in a half-precision model
    checks.real("phase, like omega,", phase, omega.shape, like)
    checks.optional("value", value, [*t.shape, width], like)
    checks.optional("position", position, [*t.shape[-1:], width], like)
    backend = select(omega)
    if backend == "reference":
        return reference.periodic_embed(t, omega, phase, value, position)
    whole, fraction = t, None
    if t.is_floating_point():
        whole = t.detach().floor()
        fraction = (t - whole).float()
    return _periodic_embed(backend, omega, phase, position, fraction, whole.long(), value)


class PeriodicEmbedding(nn.Module):
    """`periodic_embed` with learned frequencies and phases: `layer(t, value, position)`.

    Fewer frequencies than `d_model / 2` are repeated, each copy with a phase of its own.

    Args:
        omega: radians per step, as `extract_frequencies` returns them.
        origin: the step from which t is measured. The gradient of omega grows with that distance,
            so take the middle of the training data. It is stored in the checkpoint.
        constrained: whether `tsfast.training.two_speed_groups` gives omega its small rate.

    Examples:
        >>> daily = ops.PeriodicEmbedding(d_model=16, omega=[2 * torch.pi / 24])
        >>> daily(torch.arange(96)[None]).shape
        torch.Size([1, 96, 16])
    """

    origin: Tensor

    def __init__(
        self, d_model: int, omega: Tensor | Sequence[float], origin: int = 0,
        constrained: bool = True,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(d_model=d_model)
        omega = torch.as_tensor(omega, dtype=torch.get_default_dtype()).detach()
        if omega.dim() != 1 or len(omega) == 0 or not (omega.is_meta or omega.isfinite().all()):
            raise ValueError(f"omega must be a list of finite frequencies, got {omega.tolist()}")
        if d_model % 2 or d_model < 2 * len(omega):
            raise ValueError(
                f"d_model is {d_model}; it must be even, and at least {2 * len(omega)} to hold "
                f"the {len(omega)} frequencies of omega"
            )
        pair = torch.arange(d_model // 2, device=omega.device)
        copies = -(-len(pair) // len(omega))
        self.omega = nn.Parameter(omega[pair % len(omega)])
        self.phase = nn.Parameter(pair // len(omega) * (2 * torch.pi / copies))
        self.register_buffer("origin", torch.tensor(int(origin), device=omega.device))
        self.constrained = constrained

    def forward(
        self, t: Tensor, value: Tensor | None = None, position: Tensor | None = None
    ) -> Tensor:
        checks.numbers("t", t, self.omega)
        t = t.double() if t.is_floating_point() else t.long()
        y = periodic_embed(t - self.origin, self.omega, self.phase, value, position)
        return y.to(self.phase.dtype) if value is None else y

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "PeriodicEmbedding":
        """`.half()` leaves omega in float32: rounded, it would lose the phase within days."""

        def keeping_omega(x: Tensor) -> Tensor:
            y, exact = fn(x), x is self.omega or x is self.omega.grad
            return x.to(y.device, torch.float32) if exact and y.dtype in HALVES else y

        return super()._apply(keeping_omega, recurse)
