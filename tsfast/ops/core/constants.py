"""A base for layers with tables that follow from their sizes, and so are in no checkpoint."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class HoldsTables(nn.Module):
    """Computes its tables again when they leave the meta device, where they have no values."""

    _unfilled = False

    def tables(self) -> dict[str, Tensor]:
        """The values of the buffers, by name."""
        raise NotImplementedError

    def register_tables(self) -> None:
        for name, table in self.tables().items():
            self.register_buffer(name, table, persistent=False)
            self._unfilled = table.is_meta

    def _fill(self, device: torch.device | None = None) -> None:
        with torch.device("cpu"):
            tables = self.tables()
        for name, table in tables.items():
            old = getattr(self, name)
            self._buffers[name] = table.to(device if old.is_meta else old.device, old.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if any(x is not None and x.is_meta for x in self._buffers.values()):
            self._unfilled = True
        elif self._unfilled:
            self._fill()
        return self

    def _load_from_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(state_dict, *args, **kwargs)
        if self._unfilled and not any(x.is_meta for x in state_dict.values()):
            self._fill(next((x.device for x in state_dict.values()), torch.device("cpu")))
            self._unfilled = False
