"""Mamba's selective scan (Gu and Dao, 2023)."""

from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import primitive
from tsfast.ops.transpose import for_kernel


@primitive(reference.selective_scan)
def _selective_scan(
    u: Tensor, delta: Tensor, A: Tensor, B: Tensor, C: Tensor, D: Tensor | None
) -> Tensor:
    return dense_like(u)


@planned(reference.selective_scan)
def selective_scan(
    u: Tensor, delta: Tensor, A: Tensor, B: Tensor, C: Tensor, D: Tensor | None = None
) -> Tensor:
    """Mamba's recurrence, in one kernel.

        h[t] = exp(delta[t] · A) · h[t-1] + delta[t] · u[t] · B[t]
        y[t] = h[t] @ C[t] + D · u[t]

    Takes u and delta `[B, L, C]`, A `[C, N]`, B and C `[B, L, N]`, and D `[C]`. The state h is
    `[B, C, N]` and starts at zero. Apply any softplus to delta first. The states of all steps are
    never stored: backward computes them again.
    """
    checks.series("u", u)
    batch, length, channels = u.shape
    checks.real("delta", delta, u.shape, u)
    checks.real("A", A, [channels, "states"], u)
    checks.positive(**{"A's number of states": A.shape[1]})
    checks.real("B", B, [batch, length, A.shape[1]], u)
    checks.real("C", C, B.shape, u)
    checks.optional("D", D, [channels], u)
    return _selective_scan(select(u), *map(for_kernel, (u, delta, A, B, C)), D)
