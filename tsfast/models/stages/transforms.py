"""Input transformations, which follow the instance norm, and their inverses."""

from torch import Tensor, nn

from tsfast import ops
from tsfast.models.stages.sizes import Sizes
from tsfast.ops.core import checks
from tsfast.ops.core.children import fusable

_HALVINGS = 3


@fusable
class Transform(nn.Module):
    """Splits `[B, L, C]` into streams `[B, L_i, C]`, whose forecasts add. This one does nothing."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()

    def forward(self, x: Tensor, time: Tensor | None) -> list[Tensor]:
        return [x]

    def restore(self, y: Tensor, time: Tensor | None) -> Tensor:
        return y


@fusable
class TrendSeasonal(Transform):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.decompose = ops.SeriesDecomposition(sizes.kernel_size)

    def forward(self, x: Tensor, time: Tensor | None) -> list[Tensor]:
        return list(self.decompose(x))


@fusable
class MultiScale(Transform):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        if sizes.seq_len < 2**_HALVINGS:
            raise ValueError(
                f"multi-scale halves seq_len {_HALVINGS} times, and {sizes.seq_len} is too short"
            )

    def forward(self, x: Tensor, time: Tensor | None) -> list[Tensor]:
        streams = [x]
        for _ in range(_HALVINGS):
            x = x[:, x.shape[1] % 2 :]  # the oldest step is the one to lose
            streams.append(x := x.unflatten(1, (x.shape[1] // 2, 2)).mean(2))
        return streams


@fusable
class Cycle(Transform):
    """Calls the methods through the class, as a module that replaces `cycle` need not have them."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__(sizes)
        self.cycle = ops.RecurrentCycle(sizes.cycle_len, sizes.channels)

    def forward(self, x: Tensor, time: Tensor | None) -> list[Tensor]:
        first = checks.time(time, x, "to find the cycle's phase") - x.shape[1]
        return [ops.RecurrentCycle.subtract(self.cycle, x, first)]

    def restore(self, y: Tensor, time: Tensor | None) -> Tensor:
        first = checks.time(time, y, "to find the cycle's phase")
        return ops.RecurrentCycle.add(self.cycle, y, first)


TRANSFORMS = {
    "revin": Transform,
    "trend-seasonal": TrendSeasonal,
    "multi-scale": MultiScale,
    "cycle": Cycle,
}
