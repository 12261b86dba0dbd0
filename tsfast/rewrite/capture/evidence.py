"""What a traced call took, gave, drew and saved, for checking a graph against it."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, UntypedStorage
from torch.autograd.graph import saved_tensors_hooks

from tsfast.host.interception import saved_tensor_hooks
from tsfast.host.private import version_of, without_autocast_cache
from tsfast.rewrite.capture.calls import Miss
from tsfast.rewrite.capture.draws import Replaying
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.tensors import working_copy


@dataclass(eq=False)
class Evidence:
    inputs: list[Any]  # the graph's, with the values that they had before the call
    outputs: list[Tensor]
    written: dict[int, Tensor]  # the inputs that it may have changed, by their position
    saved: list[bool]  # for each input, then each output: whether torch saved it for backward
    draws: list[tuple[Any, Any]]

    def fresh_inputs(self) -> list[Any]:
        """For one run. Those that it writes to are copies."""
        return [working_copy(x) if i in self.written else x for i, x in enumerate(self.inputs)]

    @contextlib.contextmanager
    def repeating(self, on_save: Callable[[Tensor], None] = lambda _: None) -> Iterator[None]:
        """For a run with the call's draws, which has no backward pass. Raises `Uncapturable`."""
        hooks = saved_tensors_hooks(lambda x: on_save(x), lambda x: x)  # see `masks.shared_masks`
        try:
            with without_autocast_cache(), hooks, Replaying(self.draws) as replaying:
                yield
            if replaying.rest:
                raise Miss("")
        except Miss:
            raise disagreed("it takes another path") from None


def disagreed(how: str) -> Uncapturable:
    return Uncapturable(f"its graph disagreed with the call: {how}", lasting=False)


def noting_saved(found: weakref.WeakSet[UntypedStorage]) -> saved_tensors_hooks:
    """Hooks that add to `found` what a torch call saves for backward, and change nothing else."""
    pack, unpack = (saved_tensor_hooks() or (_with_version, _if_unchanged))[:2]

    def note(x: Tensor) -> Any:
        found.update([] if x.is_sparse or x.is_mkldnn else [x.untyped_storage()])
        return pack(x)

    return saved_tensors_hooks(note, unpack)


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
