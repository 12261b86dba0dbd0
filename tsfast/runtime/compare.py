"""Says whether two results agree, and if not, how they differ. All tolerances are named here."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from tsfast.host.private import tree_flatten


@dataclass(frozen=True)
class Tolerance:
    """A tensor passes if `‖found - wanted‖ ≤ relative · max(‖wanted‖, floor · largest)`.

    `largest` is the greatest norm among the wanted tensors. So with a floor, a gradient that
    cancels to nearly nothing is judged against the others. `order` is that of the norm.
    """

    relative: float
    floor: float = 0.0
    order: float = 2


EXACT = Tolerance(0.0, order=math.inf)
# These detect another function, not rounding: a ReLU may round either way, and TF32 may be on.
KERNEL_TRIAL = Tolerance(1e-2, floor=1e-3)
HALF_KERNEL_TRIAL = Tolerance(1e-1, floor=2e-2)
CUDA_GRAPH = Tolerance(1e-2, floor=1e-3)
RULE = Tolerance(2e-3, floor=1e-3), Tolerance(2e-2, floor=1e-3)  # for outputs, and for gradients
RULE_IN_BFLOAT16 = Tolerance(1e-1, floor=1e-3, order=math.inf), Tolerance(2e-1, floor=1e-1)
GRAPH = Tolerance(1e-2, floor=1e-3)
GRAPH_IN_BFLOAT16 = Tolerance(2e-1, floor=1e-2)
# These allow for float32 sums in another order.
BLOCK = Tolerance(1e-4), Tolerance(2e-3, floor=1e-3)  # for outputs, and for gradients
FROZEN_PLAN = Tolerance(1e-4, order=math.inf)
ROUNDED_PLAN = Tolerance(5e-2, order=math.inf)  # folded weights are rounded again


def compare(found: Any, wanted: Any, tolerance: Tolerance) -> str | None:
    """The first difference, such as "output[1] differs by 3.0e-02"; None if there is none.

    Both may be nested, and must be nested equally. Tensors must have equal shapes and dtypes, and
    NaN and infinities in the same places. Integer tensors and all other values must be equal.
    The keys of an outermost dict name its values in the message.
    """
    ours, our_structure = _named_leaves(found)
    theirs, their_structure = _named_leaves(wanted)
    if our_structure != their_structure:
        return "the structure of the result differs"
    norms = {}
    for name, b in theirs.items():
        a = ours[name]
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            for attribute in ("shape", "dtype", "device"):
                if getattr(a, attribute) != getattr(b, attribute):
                    return f"{name} differs in {attribute}"
            if b.is_floating_point() or b.is_complex():
                norms[name] = _norms(a, b, tolerance.order)
            elif not torch.equal(a, b):
                return f"{name} differs"
        elif type(a) is not type(b) or not (a is b or a == b or (a != a and b != b)):
            return f"{name} differs"
    floor = tolerance.floor * max((norm for _, norm in norms.values()), default=0.0)
    for name, (error, norm) in norms.items():
        if error == math.inf:
            return f"{name} differs in where it is NaN or infinite"
        if error > tolerance.relative * max(norm, floor):
            return f"{name} differs by {error / max(norm, floor, 1e-300):.1e}"
    return None


def relative_error(found: Tensor, wanted: Tensor, floor: float = 0.0) -> float:
    """`‖found - wanted‖ / max(‖wanted‖, floor)` in the L2 norm, for tensors of any two dtypes.

    It is infinite if they differ in shape, or in where they are NaN or infinite.
    """
    if found.shape != wanted.shape:
        return math.inf
    error, norm = _norms(found, wanted, 2)
    return error / max(norm, floor, 1e-300)


def _named_leaves(result: Any) -> tuple[dict[str, Any], dict[Any, Any]]:
    named, structures = {}, {}
    for key, value in result.items() if type(result) is dict else [("output", result)]:
        values, structures[key] = tree_flatten(value)
        label = key if isinstance(key, str) else repr(key)
        for i, x in enumerate(values):
            named[label if len(values) == 1 else f"{label}[{i}]"] = x
    return named, structures


def _norms(found: Tensor, wanted: Tensor, order: float) -> tuple[float, float]:
    """Those of the difference and of `wanted`, over the finite values.

    The first is infinite if the other values differ.
    """
    a, b = found.detach(), wanted.detach()
    if not b.numel():
        return 0.0, 0.0
    if a.dtype == b.dtype and b.dtype in (torch.float32, torch.complex64):  # try without a copy
        error, norm = float(vector_norm(a - b, order)), float(vector_norm(b, order))
        if math.isfinite(error) and 1e-10 < norm < math.inf:  # no square has left the range
            return error, norm
    wide = torch.complex128 if a.is_complex() or b.is_complex() else torch.float64
    a, b = a.to(wide), b.to(wide)
    finite = b.isfinite()
    same = torch.where(finite, a.isfinite(), (a == b) | (a.isnan() & b.isnan()))
    error = float(vector_norm(torch.where(finite, a - b, 0), order)) if same.all() else math.inf
    return error, float(vector_norm(torch.where(finite, b, 0), order))
