"""Keeps every released import path working, for programs and for the pickles that name them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _group(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in names.split()}


MOVED = {
    **_group("tsfast", "tsfast.host", "capacity figures files isolation tables"),
    **_group(
        "tsfast.ops",
        "tsfast.ops.core",
        "checks constants layout primitive roles stock transient trial",
    ),
}


def attribute(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: its submodule `name`, if that has moved."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


class _Importer:
    """Importing an old path gives the very module that is at the new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.insert(0, _Importer())
