"""A base for layers that keep results of their last forward pass as attributes."""

from typing import Any, ClassVar

from torch import Tensor, nn


class KeepsResults(nn.Module):
    """Pickles and deep-copies the attributes named in `results` without their autograd graph."""

    results: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in self.results:
            if isinstance(state.get(name), Tensor):
                state[name] = state[name].detach()
        return state
