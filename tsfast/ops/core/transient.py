"""A base for layers that keep results of their last forward pass as attributes."""

from typing import Any, ClassVar

from torch import Tensor, nn

from tsfast.host.private import is_exporting


class KeepsResults(nn.Module):
    """Pickles and deep-copies the attributes named in `results` without their autograd graph."""

    results: ClassVar[tuple[str, ...]] = ()

    def keep(self, **results: Tensor) -> None:
        """Stores results, except in an exported graph, which has no attributes to put them in."""
        if not is_exporting():
            for name, value in results.items():
                setattr(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in self.results:
            if isinstance(state.get(name), Tensor):
                state[name] = state[name].detach()
        return state
