"""Finds and replaces the values of one type in nested containers, through torch's pytree."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from tsfast.host.private import tree_flatten, tree_leaves


def leaves(tree: Any, kind: Any = Tensor) -> list[Any]:
    """The instances of `kind`, in the order in which a call's signature lists its tensors."""
    return [x for x in tree_leaves(tree, lambda x: isinstance(x, kind)) if isinstance(x, kind)]


def map_leaves(tree: Any, kind: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of the containers, with `change(x)` in place of each instance x of `kind`."""
    found, structure = tree_flatten(tree, lambda x: isinstance(x, kind))
    return structure.unflatten([change(x) if isinstance(x, kind) else x for x in found])
