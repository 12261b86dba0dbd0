"""The two-speed schedule of frequency-constrained learning."""

from typing import Any

from torch import nn

from tsfast.ops import PeriodicEmbedding
from tsfast.ops.core import checks


def two_speed_groups(
    model: nn.Module, lr: float = 1e-3, frequency_lr: float = 1e-5
) -> list[dict[str, Any]]:
    """Parameter groups for any torch optimizer: `torch.optim.AdamW(two_speed_groups(model))`.

    The frequencies of each constrained `PeriodicEmbedding` train at `frequency_lr`, and all else at
    `lr`. No frequency has weight decay, which would drag it toward zero. The order is fixed, so an
    optimizer's state loads again. A scheduler that scales rates keeps their ratio; give one that
    sets them, such as OneCycleLR, a value for each group.
    """
    checks.non_negative("lr", lr)
    checks.non_negative("frequency_lr", frequency_lr)
    layers = [layer for layer in model.modules() if isinstance(layer, PeriodicEmbedding)]
    group_of = {layer.omega: 1 if layer.constrained else 2 for layer in layers}
    groups: list[dict[str, Any]] = [
        {"params": [], "lr": lr},
        {"params": [], "lr": frequency_lr, "weight_decay": 0.0},
        {"params": [], "lr": lr, "weight_decay": 0.0},
    ]
    for parameter in model.parameters():
        groups[group_of.get(parameter, 0)]["params"].append(parameter)
    return [group for group in groups if group["params"]]
