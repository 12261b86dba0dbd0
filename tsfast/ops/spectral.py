"""TimeEmb's spectral modulation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.host.private import is_transformed
from tsfast.ops.core import checks
from tsfast.ops.core.children import fusable, is_unmodified, parameters_of
from tsfast.ops.core.layout import per_series, time_last
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Constant, Strided, primitive
from tsfast.ops.norm import check_norm, instance_norm


@primitive(reference.spectral_modulate)
def _spectral_modulate(
    x: Strided[Tensor], weight: Tensor, banks: list[Tensor], index: Constant[Tensor]
) -> Tensor:
    return time_last(x, *x.shape)


@primitive(reference.norm_spectral_modulate)
def _norm_spectral_modulate(
    x: Strided[Tensor], weight: Tensor, banks: list[Tensor], index: Constant[Tensor], eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    return time_last(x, *x.shape), per_series(x), per_series(x)


def _run(
    x: Tensor, banks: Sequence[Tensor], index: Tensor, weight: Tensor, eps: float | None = None,
    bounds: Sequence[int] = (),
) -> Any:  # fmt: skip
    """With eps it normalises first. Column i of index is known to be below `bounds[i]`."""
    if eps is not None:
        check_norm(x, eps, True)
    checks.series("x", x)
    batch, length, channels = x.shape
    if isinstance(banks, Tensor):
        raise TypeError("banks must be a sequence of tensors; for a single one, pass [bank]")
    checks.integer("index", index, [batch, len(banks)], x)
    checks.real("weight", weight, [length], x)
    for i, bank in enumerate(banks):
        checks.real(f"banks[{i}]", bank, ["slots", channels, length // 2 + 1], x)
    backend = select(x)
    for i, bank in enumerate(banks if backend == "reference" else ()):  # kernels check themselves
        if not bounds or bounds[i] > bank.shape[0]:
            checks.index_range(f"index[:, {i}]", index[:, i], bank.shape[0])
    if eps is None:
        return _spectral_modulate(backend, x, weight, list(banks), index.long())
    y, mean, std = _norm_spectral_modulate(backend, x, weight, list(banks), index.long(), eps)
    if not (x.requires_grad or is_transformed()):
        mean, std = mean.detach(), std.detach()
    return y, mean.to(x.dtype), std.to(x.dtype)


@planned()
def spectral_modulate(x: Tensor, banks: Sequence[Tensor], index: Tensor, weight: Tensor) -> Tensor:
    """`irfft((rfft(x) - E) · rfft(weight) + E)` with `E = Σ_i banks[i][index[:, i]]`.

    Takes x `[B, L, C]`, n banks `[slots_i, C, L // 2 + 1]`, index `[B, n]` and weight `[L]`.
    Returns `[B, L, C]`, laid out with time contiguous. All transforms are orthonormal.

    Examples:
        >>> x, hourly, weight = torch.randn(8, 96, 7), torch.randn(24, 7, 49), torch.randn(96)
        >>> ops.spectral_modulate(x, [hourly], torch.randint(24, (8, 1)), weight).shape
        torch.Size([8, 96, 7])
    """
    return _run(x, banks, index, weight)


@planned()
def norm_spectral_modulate(
    x: Tensor, banks: Sequence[Tensor], index: Tensor, weight: Tensor, eps: float = 1e-5
) -> tuple[Tensor, Tensor, Tensor]:
    """`instance_norm(x, eps, unbiased=True)`, then `spectral_modulate`. Returns y, mean and std.

    Examples:
        >>> x, hourly, weight = torch.randn(8, 96, 7), torch.randn(24, 7, 49), torch.randn(96)
        >>> hour = torch.randint(24, (8, 1))
        >>> y, mean, std = ops.norm_spectral_modulate(x, [hourly], hour, weight)
        >>> y.shape, mean.shape
        (torch.Size([8, 96, 7]), torch.Size([8, 1, 7]))
    """
    return _run(x, banks, index, weight, eps)


def _impulse(length: int, **options: Any) -> Tensor:
    """The filter whose spectrum is one everywhere."""
    return torch.eye(1, length, **options)[0] * length**0.5


def _arguments(
    x: Tensor, time: Tensor | None, weight: Tensor | None, slots: Sequence[Sequence[int]]
) -> tuple[Tensor, Tensor]:
    """The index and the weight of a layer's call."""
    batch, length, _ = x.shape
    if slots:
        time = checks.time(time, x, "to pick the banks' slots")
        columns = [(time // steps if steps > 1 else time) % count for count, steps in slots]
        index = torch.stack(columns, 1) if len(columns) > 1 else columns[0][:, None]
    else:
        index = x.new_empty(batch, 0, dtype=torch.int64)
    if weight is None:
        dtype = torch.promote_types(x.dtype, torch.float32)
        weight = _impulse(length, dtype=dtype, device=x.device)
    return index, weight


def _plain_embedding(*arguments: Any) -> Any:
    x, time, banks, weight, slots, _, eps = arguments
    index, weight = _arguments(x, time, weight, slots)
    if eps is None:
        return reference.spectral_modulate(x, banks, index, weight)
    return reference.norm_spectral_modulate(x, banks, index, weight, eps)


@planned(_plain_embedding)
def _spectral_embedding(
    x: Tensor, time: Tensor | None, banks: list[Tensor], weight: Tensor | None,
    slots: Sequence[Sequence[int]], sizes: tuple[int, int], eps: float | None,
) -> Any:  # fmt: skip
    checks.series("x", x, *sizes)
    return _run(x, banks, *_arguments(x, time, weight, slots), eps, [count for count, _ in slots])


@fusable
class SpectralEmbedding(nn.Module):
    """Learned banks and filter for `spectral_modulate`: `layer(x, time)`.

    A bank `(count, steps)` reads slot `time // steps % count`, where time `[B]` is the step number
    of each window's first forecast step. With `use_filter=False` the filter is the identity, and
    then the banks cancel.

    With `init="random"` the filter starts small, as in the paper, and the first output is about 3%
    of the input. With `init="identity"` it is the input, which suits a backbone that is trained.

    Examples:
        >>> layer, x = ops.SpectralEmbedding(96, 7, init="identity"), torch.randn(8, 96, 7)
        >>> torch.allclose(layer(x, time=torch.arange(8)), x, atol=1e-5)
        True
    """

    def __init__(
        self,
        seq_len: int,
        channels: int,
        slots: Sequence[Sequence[int]] = ((24, 1),),
        use_filter: bool = True,
        init: str = "random",
    ) -> None:
        super().__init__()
        checks.positive(seq_len=seq_len, channels=channels)
        checks.choice("init", init, ("random", "identity"))
        if not all(isinstance(slot, Sequence) and len(slot) == 2 for slot in slots):
            raise ValueError(f"slots must be (count, steps) pairs such as ((24, 1),), got {slots}")
        self.seq_len, self.channels = seq_len, channels
        self.slots = tuple((count, steps) for count, steps in slots)
        for count, steps in self.slots:
            checks.positive(**{"a count in slots": count, "a step in slots": steps})
        self.banks = nn.ParameterList(
            torch.zeros(count, channels, seq_len // 2 + 1) for count, _ in self.slots
        )
        self.weight = None
        if use_filter:
            start = _impulse(seq_len) if init == "identity" else 0.02 * torch.randn(seq_len)
            self.weight = nn.Parameter(start)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self._modulated(x, time, None)

    def normalized(self, x: Tensor, time: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The same after an instance norm, which is fused with it. Returns y, mean and std."""
        if is_unmodified(self, SpectralEmbedding):
            return self._modulated(x, time, 1e-5)
        x, mean, std = instance_norm(x, unbiased=True)
        return self(x, time), mean, std

    def bank_list(self) -> list[Tensor]:
        banks: Any = self._modules["banks"]  # a list's own iteration is slow
        return list(banks._parameters.values() if is_unmodified(banks, nn.ParameterList) else banks)

    def _modulated(self, x: Tensor, time: Tensor | None, eps: float | None) -> Any:
        (weight,), sizes = parameters_of(self, "weight"), (self.seq_len, self.channels)
        return _spectral_embedding(x, time, self.bank_list(), weight, self.slots, sizes, eps)

    def extra_repr(self) -> str:
        return f"seq_len={self.seq_len}, channels={self.channels}, slots={self.slots}"
