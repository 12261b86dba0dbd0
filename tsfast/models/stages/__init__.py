"""The stages of `Composed`, by name. Each is a factory from `Sizes` to a module."""

from collections.abc import Callable
from typing import Any

from torch import nn

from tsfast.models.stages.embeddings import EMBEDDINGS
from tsfast.models.stages.encoders import ENCODERS
from tsfast.models.stages.sizes import Sizes
from tsfast.models.stages.transforms import TRANSFORMS, Transform
from tsfast.ops.core import checks

Stage = str | Callable[[Sizes], nn.Module]

STAGES: dict[str, dict[str, Any]] = {
    "transform": TRANSFORMS,
    "embedding": EMBEDDINGS,
    "encoder": ENCODERS,
}


def register_stage(kind: str, name: str, factory: Callable[[Sizes], nn.Module]) -> None:
    """Gives a stage of your own a name, so that studies and checkpoints can refer to it."""
    checks.choice("kind", kind, list(STAGES))
    if STAGES[kind].setdefault(name, factory) is not factory:
        raise ValueError(f"there is already a {kind} named {name!r}")


def build_stage(kind: str, stage: Stage, sizes: Sizes) -> Any:
    if isinstance(stage, nn.Module):
        raise TypeError(f"{kind} must be a name or a function from Sizes to a module, not a module")
    if not callable(stage):
        checks.choice(kind, stage, list(STAGES[kind]))
        return STAGES[kind][stage](sizes)
    return stage(sizes)


__all__ = ["STAGES", "Sizes", "Stage", "Transform", "build_stage", "register_stage"]
