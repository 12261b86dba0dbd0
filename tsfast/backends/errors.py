"""The errors that every back end raises when it is asked for what it cannot do."""

from torch import Tensor


class BackendError(RuntimeError):
    """A forced back end or instruction set cannot serve the call."""


def check_range(name: str, index: Tensor, size: int) -> None:
    """Raises unless every value is in `[0, size)`. It reads them on the host."""
    low, high = (int(bound) for bound in index.aminmax()) if index.numel() else (0, -1)
    if low < 0 or high >= size:
        raise IndexError(f"{name} holds {low if low < 0 else high}; expected 0 to {size - 1}")
