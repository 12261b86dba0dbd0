"""Reads the checkpoints of the papers' authors."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)


class PublishedState(dict[str, Tensor]):
    """A state dict without DataParallel's prefix, which names a key that it lacks."""

    def __init__(self, state: Mapping[str, Tensor], paper: str) -> None:
        super().__init__({k.removeprefix("module."): torch.as_tensor(v) for k, v in state.items()})
        self.paper = paper

    def __missing__(self, key: str) -> Tensor:
        raise ValueError(f"this is not a published {self.paper} checkpoint: it has no {key!r}")


def load_checked(model: Model, state: Mapping[str, Tensor]) -> Model:
    """Copies the values in, complex ones as pairs, with the checkpoint's dtype and device."""
    state = {
        k: torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for k, v in state.items()
    }
    for key, expected in model.state_dict().items():
        if state[key].shape != expected.shape:
            raise ValueError(
                f"the checkpoint's sizes disagree: {key} has shape {list(state[key].shape)}, "
                f"where the others imply {list(expected.shape)}"
            )
    model.to(next(iter(state.values()))).load_state_dict(state)
    return model
