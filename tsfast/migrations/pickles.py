"""Opens models that an earlier release pickled.

A pickle names each class by its module. So a package that has lost such a class ends its
`__init__.py` with `register(__name__)`, which makes the old names below resolve again. They serve
pickles only: no program should import them.

An accelerated model loads as the plain model, and is then accelerated again. All that `accelerate`
had stored in it is dropped, so the classes of `tsfast.rewrite` are free to change.
"""

import functools
import importlib.util
import pkgutil
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# A model of format 1 has its blocks accelerated one by one, and their report in this attribute.
OLD_REPORT = "_tsfast_report"
_OLD_ATTRIBUTES = (OLD_REPORT, "_tsfast_acceleration", "_tsfast_captured", "_tsfast_probed")


class _Dropped:
    """Loads in place of any object that is no longer needed."""

    root = None  # which an old pickle may read from its `Acceleration`

    def __new__(cls, *_: Any) -> "_Dropped":
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass


class _OldReport:
    """Loads as today's report, which has more fields."""

    def __new__(cls) -> Any:
        return pkgutil.resolve_name("tsfast.rewrite.report:Report")()


def _is_loaded(module: Any) -> bool:
    """False if the pickle began at one of its parts, which refers back to it."""
    parts = vars(module).get("_modules")
    return parts is not None and all(_is_loaded(x) for x in parts.values() if x is not None)


def _accelerate_once_loaded(model: Any, captures: bool = True, any_size: bool = False) -> _Dropped:
    """Pickle calls this while the model is still empty, and then the model's `__setstate__`."""

    def load(state: Any) -> None:
        del vars(model)["__setstate__"]
        model.__setstate__(state)
        for name in _OLD_ATTRIBUTES:
            vars(model).pop(name, None)
        if _is_loaded(model):
            accelerate = pkgutil.resolve_name("tsfast.rewrite:accelerate")
            accelerate(model, graphs=(any_size or None) if captures else False)

    vars(model)["__setstate__"] = load
    return _Dropped()


def _empty_module(original: type, _swap: Any = None) -> Any:
    """Formats 1 and 2 begin each accelerated module so."""
    module: Any = object.__new__(original)
    _accelerate_once_loaded(module)
    return module


# The modules that held the blocks which `accelerate` swapped in. A class that is gone is dropped.
_BLOCKS = [f"tsfast.integrations.acceleration.{x}" for x in ("algebra", "layers", "published")]
_BLOCKS += [
    f"tsfast.rewrite.blocks.{x}" for x in ("algebra", "cycle", "experts", "published", "swapped")
]

# By old module and name: what loads in its place, or the "module:name" at which that now is.
OLD_NAMES: dict[str, dict[str, Any]] = {
    "tsfast.ops.time_frequency": {
        "TimeFrequencyEncoder": "tsfast.ops.time_frequency_encoder:TimeFrequencyEncoder",
        "_Scale": "tsfast.ops.time_frequency_encoder:_Scale",
    },
    "tsfast.models.encoder": {"_ResidualBatchNorm": "tsfast.ops:ResidualBatchNorm"},
    "tsfast.integrations.acceleration": {},
    "tsfast.integrations.acceleration.capture": {"_blank": _empty_module},
    "tsfast.integrations.acceleration.report": {
        "Entry": "tsfast.rewrite.report:Entry",
        "Report": _OldReport,
    },
    "tsfast.integrations.acceleration.swap": {"_blank": _empty_module},
    "tsfast.rewrite.acceleration": {"Acceleration": _accelerate_once_loaded},
    "tsfast.serving.int8": {"Int8Linear": "tsfast.serving.rounded:RoundedLinear"},
    **{path: {} for path in _BLOCKS},
}


def _make_dropout_a_child(layer: Any) -> None:
    if "dropout" in vars(layer):
        layer.dropout = vars(layer).pop("dropout")


def _add_patch_sizes(layer: Any) -> None:
    if "patch_len" not in vars(layer):
        layer.d_model, layer.patch_len = layer.project.weight.shape


def _repack_int8(layer: Any) -> None:
    """The panels were `[panels, inputs, 64]`, with a float32 `scale` for each output."""
    if (scale := layer._buffers.pop("scale", None)) is not None:
        weight = (layer.panels.mT.flatten(0, 1) * scale[:, None])[: layer.out_features]
        pack = pkgutil.resolve_name("tsfast.serving.packing:pack")
        layer.convert(layer, pack(weight.T[None], "int8", False, evens_out=False), scale.dtype)


# By class: what brings a loaded instance up to date. It also gets those that already are.
UPGRADES: dict[str, Callable[[Any], None]] = {
    "tsfast.ops.core.children:Drops": _make_dropout_a_child,
    "tsfast.ops.patch:PatchEmbedding": _add_patch_sizes,
    "tsfast.serving.rounded:RoundedLinear": _repack_int8,
}


def _find(path: str, name: str) -> Any:
    if path in _BLOCKS and name[0].isupper():
        return _Dropped
    if (found := OLD_NAMES[path].get(name)) is None:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    return pkgutil.resolve_name(found) if isinstance(found, str) else found


def _upgrade_on_load(kind: Any, upgrade: Callable[[Any], None]) -> None:
    def load(layer: Any, state: Any) -> None:
        super(kind, layer).__setstate__(state)
        upgrade(layer)

    assert "__setstate__" not in vars(kind)
    kind.__setstate__ = load


def register(package: str) -> None:
    """Lets pickles find what they name in this package. A name that still exists is left alone."""
    for path in [path for path in OLD_NAMES if path.startswith(f"{package}.")]:
        if path not in sys.modules and importlib.util.find_spec(path) is None:
            sys.modules[path] = ModuleType(path)
            sys.modules[path].__path__ = []
        vars(importlib.import_module(path))["__getattr__"] = functools.partial(_find, path)
    for name, upgrade in UPGRADES.items():
        if name.startswith(f"{package}."):
            _upgrade_on_load(pkgutil.resolve_name(name), upgrade)
