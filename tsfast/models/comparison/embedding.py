"""The input embedding that TimesNet and FEDformer share."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.models.calendar import calendar_fields
from tsfast.ops.core.children import Drops, dropped, is_unmodified
from tsfast.ops.core.constants import HoldsTables
from tsfast.ops.patch import sinusoidal_positions


def circular_layer(channels: int, outputs: int) -> nn.Conv1d:
    return nn.Conv1d(channels, outputs, 3, padding=1, padding_mode="circular", bias=False)


def over_time(layer: nn.Conv1d, x: Tensor) -> Tensor:
    """Applies a `circular_layer` to `[B, L, C]`."""
    is_plain = is_unmodified(layer, nn.Conv1d)
    if is_plain and layer.padding == (1,) and layer.padding_mode == "circular":
        return ops.circular_conv(x, layer.weight, layer.bias)
    return layer(x.mT).mT


class DataEmbedding(Drops, HoldsTables):
    """Values by a circular convolution, plus positions, plus hour, weekday, day and day of year."""

    position: Tensor
    last: Tensor

    def __init__(
        self, length: int, channels: int, d_model: int, dropout: float, step_seconds: float
    ) -> None:
        super().__init__()
        self.value = circular_layer(channels, d_model)
        nn.init.kaiming_normal_(self.value.weight)
        self.calendar = nn.Linear(4, d_model, bias=False)
        self.sizes, self.step_seconds, self.dropout = (length, d_model), step_seconds, dropout
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        return {
            "position": sinusoidal_positions(*self.sizes),
            "last": torch.tensor([23, 6, 30, 365]),
        }

    def forward(self, x: Tensor, first_step: Tensor) -> Tensor:
        t = first_step[:, None] + torch.arange(x.shape[1], device=x.device)
        fields = calendar_fields(t, self.step_seconds)
        marks = torch.cat([fields[..., 1:4], fields[..., 5:]], -1) / self.last - 0.5
        tokens = over_time(self.value, x) + self.calendar(marks.to(x.dtype)) + self.position
        return dropped(self.drop, tokens.contiguous())
