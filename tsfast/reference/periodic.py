"""The periodic embedding of step numbers."""

import torch
from torch import Tensor


def periodic_embed(
    t: Tensor, omega: Tensor, phase: Tensor, value: Tensor | None = None,
    position: Tensor | None = None,
) -> Tensor:  # fmt: skip
    # In float32 the product alone would lose the phase, at steps in the millions.
    turn = torch.tensor(2 * torch.pi, dtype=torch.float64)  # ONNX export would round a plain number
    turns = (t.double()[..., None] * omega.double() + phase.double()) / turn
    angle = (turns - turns.detach().round()).to(torch.promote_types(omega.dtype, torch.float32))
    angle = angle * (2 * torch.pi)
    y = torch.stack([angle.cos(), angle.sin()], -1).flatten(-2)
    for addend in (value, position):
        y = y if addend is None else y + addend
    return y.to((omega if value is None else value).dtype)
