"""Shows a capture which tensors a torch call saves for backward, and changes nothing else."""

from typing import Any

from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from tsfast.host.interception import saved_tensor_hooks
from tsfast.host.private import version_of


def _with_version(x: Tensor) -> tuple[Tensor, int]:
    return x.detach(), version_of(x)


def _if_unchanged(packed: tuple[Tensor, int]) -> Tensor:
    """torch makes this check only where there are no hooks."""
    x, version = packed
    if version_of(x) != version:
        raise RuntimeError(
            "one of the variables needed for gradient computation has been modified by an inplace "
            f"operation: a tensor of shape {list(x.shape)} is at version {version_of(x)}; "
            f"expected version {version} instead"
        )
    return x


def noting_saved(found: list[Tensor], keeps: bool = True) -> saved_tensors_hooks:
    """Hooks that append to `found`. Unless it `keeps` the tensors, there can be no backward."""
    pack, unpack = (saved_tensor_hooks() or (_with_version, _if_unchanged))[:2]

    def note(x: Tensor) -> Any:
        found.append(x)
        return pack(x) if keeps else None

    return saved_tensors_hooks(note, unpack)
