"""What a user can ask of `accelerate` and `accelerating`."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import nn


class Options(NamedTuple):
    graphs: bool | None = None
    exclude: tuple[str, ...] = ()

    @classmethod
    def of(cls, graphs: bool | None, exclude: Iterable[str] | str) -> "Options":
        names = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"exclude takes the names of modules, got a {type(name).__name__}")
        return cls(None if graphs is None else bool(graphs), names)

    def naming(self, path: str, module: nn.Module) -> set[str]:
        """Those of the excluded names that are the module's path, the end of it, or its class."""
        kind = type(module).__name__
        return {name for name in self.exclude if name == kind or f".{path}".endswith(f".{name}")}
