"""Keeps every released import path working, for programs and for the pickles that name them."""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _group(old: str, new: str, names: str) -> dict[str, str]:
    """`names` lists the modules, as `name` or as `old_name:new_name`."""
    pairs = [name.split(":") for name in names.split()]
    return {f"{old}.{pair[0]}": f"{new}.{pair[-1]}" for pair in pairs}


_ACCELERATION, _FREEZING = "tsfast.integrations.acceleration", "tsfast.integrations.freezing"
MOVED = {
    **_group("tsfast", "tsfast.host", "capacity figures files isolation tables"),
    **_group(
        "tsfast.ops",
        "tsfast.ops.core",
        "checks constants layout primitive roles stock:children transient trial",
    ),
    **_group(
        _ACCELERATION,
        "tsfast.rewrite",
        "graph nodes report checking:verification memory:aliasing swapping:acceleration "
        "capture:released layers:released swap:released",
    ),
    **_group(_ACCELERATION, "tsfast.rewrite.blocks", "algebra probing published"),
    **_group(
        f"{_ACCELERATION}.rules",
        "tsfast.rewrite.rules",
        "attention circular contraction copies dropout formula instance_norm legendre linear "
        "moving_average patches residual respelling unbind unread perceptron:mlp "
        "stock_attention:torch_attention wide_convolution:convolution",
    ),
    **_group(
        _FREEZING, "tsfast.serving", "frozen plan folding:fold lowering:lower recording:record"
    ),
    f"{_FREEZING}.stored": "tsfast.integrations.stored",
}
# Each old package is a module of its own, as Python sets the old names of its submodules on it.
MOVED_PACKAGES = {
    _ACCELERATION: "tsfast.rewrite",
    f"{_ACCELERATION}.rules": "tsfast.rewrite.rules",
    _FREEZING: "tsfast.serving",
}


def attribute(package: str, name: str) -> Any:
    """For a package's `__getattr__`: what has moved away from it under this name."""
    if (path := f"{package}.{name}") in MOVED or path in MOVED_PACKAGES:
        return importlib.import_module(path)
    if package in MOVED_PACKAGES:
        return getattr(importlib.import_module(MOVED_PACKAGES[package]), name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


class _Importer:
    """Importing a module by its old path gives the very module that is at the new one."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        if name in MOVED or name in MOVED_PACKAGES:
            return ModuleSpec(name, loader, is_package=name in MOVED_PACKAGES)
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED_PACKAGES:
            vars(module)["__getattr__"] = functools.partial(attribute, module.__name__)
        else:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.insert(0, _Importer())
