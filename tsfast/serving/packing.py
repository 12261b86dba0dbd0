"""Weights in the layout that csrc/serving/matmul.cpp reads, which is the same on every CPU."""

import functools
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_PANEL, _GROUP = 64, 16  # the columns of a panel, and the rows that int8 rotates together


def _padded(x: Tensor, multiple: int) -> Tensor:
    return F.pad(x, (0, -x.shape[-1] % multiple)) if x.shape[-1] % multiple else x


def in_panels(b: Tensor) -> Tensor:
    """From `[..., depth, columns]` to `[..., panels, depth, width]`, padded with zeros."""
    width = min(_PANEL, b.shape[-1] + -b.shape[-1] % 16)
    panels = _padded(b, width).unflatten(-1, (-1, width)).transpose(-3, -2)
    return panels.clone(memory_format=torch.contiguous_format)


def _rotated(x: Tensor) -> Tensor:
    """Each group along the last axis times a Hadamard matrix. Doing it twice multiplies by 16."""
    pair = torch.tensor([[1.0, 1.0], [1.0, -1.0]], device=x.device)
    hadamard = functools.reduce(torch.kron, [pair] * 4)
    return (x.unflatten(-1, (-1, _GROUP)) @ hadamard).flatten(-2)


class Packed(NamedTuple):
    """`[items, depth, columns]` weights in bfloat16 or int8.

    The tensors hold bytes, so that a cast of the model's floats leaves them alone.
    """

    panels: Tensor
    columns: Tensor | None  # for int8: each column's scale, and the sum of its integers
    gains: Tensor | None  # for int8: a factor for each input, by which its weights were divided
    rounds: bool  # the inputs are rounded to the same type

    @property
    def kind(self) -> str:
        return "bfloat16" if self.columns is None else "int8"

    def arguments(self) -> tuple[Any, ...]:
        """Those of the kernel `serve_<kind>_matmul`, after the inputs."""
        floats = [x if x is None else x.view(torch.float32) for x in (self.columns, self.gains)]
        return self.panels, *floats, self.rounds

    def unpacked(self, depth: int, columns: int) -> Tensor:
        panels, scales, gains, _ = self.arguments()
        rows = panels.view(torch.int32).mT.flatten(1, 2).contiguous().view(torch.int8)
        if scales is None:
            return rows.view(torch.bfloat16)[:, :columns, :depth].float().mT
        rows = rows * scales[:, 0, :, None]
        rows = (_rotated(rows) if self.rounds else rows) * gains[:, None]
        return rows[:, :columns, :depth].mT


def _gains(rows: Tensor) -> Tensor:
    """Powers of two that even out the inputs' weights, and 1 where those are of the usual size.

    An input in large units has small weights, which would otherwise all round to zero.
    """
    sizes = rows.abs().amax(1)
    usual = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values
    return (sizes / usual).log2().trunc().nan_to_num(0).clamp(-40, 40).exp2()


def pack(b: Tensor, kind: str, rounds: bool, evens_out: bool = True) -> Packed:
    """Rounds finite `[items, depth, columns]` weights to "bfloat16" or "int8"."""

    def as_panels(rows: Tensor) -> Tensor:
        return in_panels(rows.contiguous().view(torch.int32).mT).view(torch.int8)

    if kind == "bfloat16":
        return Packed(as_panels(_padded(b.mT, 2).bfloat16()), None, None, rounds)
    rows = _padded(b.mT.float(), _GROUP)
    gains = _gains(rows) if evens_out else torch.ones_like(rows[:, 0])
    if rounds:  # with these signs, the rotation spreads a level that all inputs share evenly too
        signs = torch.tensor([1.0, 1.0, 1.0, -1.0], device=b.device)
        gains *= signs.kron(signs).repeat(gains.shape[1] // _GROUP)
    rows = rows / gains[:, None]
    rows = _rotated(rows).div_(_GROUP) if rounds else rows
    scales = (rows.abs().amax(2) / 127).clamp(min=torch.finfo(torch.float32).tiny)
    integers = rows.div_(scales[..., None]).round_()
    panels = as_panels(integers.to(torch.int8))
    columns = _padded(torch.stack([scales, integers.sum(2)], 1), panels.shape[-1] // 4)
    return Packed(panels, columns.view(torch.int8), gains.contiguous().view(torch.int8), rounds)
