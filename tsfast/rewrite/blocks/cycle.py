"""The replacement for CycleNet's recurrent cycle, which other codebases keep copying."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.ops.cycle import gather_cycle
from tsfast.rewrite.blocks.swap import Calls, Swap, has, is_served


class Cycle(Swap):
    kind = "recurrent cycle"

    @classmethod
    def matches(cls, layer: Any) -> bool:
        return has(layer, "cycle_len") and isinstance(getattr(layer, "data", None), nn.Parameter)

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        cycle = layer.cycle_len
        yield [(torch.tensor([0, 1, cycle - 1, 3 * cycle + 2, -1]), 2 * cycle + 3)]
        yield [(torch.tensor([cycle // 2], dtype=torch.int32), 2)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if len(args) != 2 or not is_served(layer.data, 2) or len(layer.data) != layer.cycle_len:
            return NotImplemented
        index, length = args
        whole = isinstance(index, Tensor) and index.dtype in (torch.int32, torch.int64)
        if not whole or index.dim() != 1 or index.device != layer.data.device or length < 1:
            return NotImplemented
        return gather_cycle(layer.data, index, length)
