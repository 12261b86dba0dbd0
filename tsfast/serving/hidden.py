"""Tensors without readable memory, whose sizes and strides may be symbols.

The sizes of an operator's results come from torch's own shape functions, as under `torch.export`.
"""

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsfast.host import private
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.runtime.recycling import SMALLEST
from tsfast.runtime.trees import leaves
from tsfast.serving.symbols import Size, Symbols, example_of

aten = torch.ops.aten
_FACTORIES = re.compile("(new_)?(empty(_strided|_permuted)?|zeros|ones|full)")
_KEEPING_SHAPES = re.compile(".*_like|_to_copy|_.*softmax|cum(sum|prod|max|min)|sort")
_REDUCTIONS = re.compile("(nan)?sum|mean|var|std|var_mean|(a|arg)?m(ax|in)|any|all|.*vector_norm")


class Layout(NamedTuple):
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]
    offset: Any = 0

    @classmethod
    def of(cls, x: Tensor) -> "Layout":
        if isinstance(x, Hidden):
            return x.arrangement
        return cls(*with_own_symbols((tuple(x.shape), x.stride(), x.storage_offset())))

    @classmethod
    def dense(cls, shape: Any, order: Any = None) -> "Layout":
        """Contiguous, or with the axes in this order, outermost first."""
        strides, step = [0] * len(shape), 1
        for axis in reversed(order or range(len(shape))):
            strides[axis], step = step, step * shape[axis]
        return cls(tuple(shape), tuple(strides))

    @property
    def is_symbolic(self) -> bool:
        return Size in map(type, (*self.shape, *self.strides, self.offset))


class Hidden(Tensor):
    """Stands for `actual`, which has the example's sizes."""

    __slots__ = ("actual", "arrangement")  # a capture takes no tensor that has attributes
    actual: Tensor
    arrangement: Layout
    __torch_function__ = private.no_torch_function

    @classmethod
    def of(cls, actual: Tensor, layout: Layout | None = None) -> Any:
        x = private.without_storage(cls, actual, layout := layout or Layout.of(actual))
        x.actual, x.arrangement = actual, layout
        return x

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """After its recording, as when a cache has kept it, it acts as an ordinary tensor."""
        return op(*mapped(args, revealed), **mapped(kwargs or {}, revealed))

    # torch's own methods would give its own class of symbols.
    @property
    def shape(self) -> torch.Size:  # type: ignore[override]
        return torch.Size(self.arrangement.shape)

    def size(self, dim: Any = None) -> Any:
        return self.shape if dim is None else self.arrangement.shape[dim]

    def stride(self, dim: Any = None) -> Any:
        return self.arrangement.strides if dim is None else self.arrangement.strides[dim]

    def storage_offset(self) -> Any:
        return self.arrangement.offset

    def numel(self) -> Any:
        return math.prod(self.arrangement.shape)

    def is_contiguous(self, memory_format: Any = torch.contiguous_format) -> bool:
        """torch's own method leaves no guard on sizes that differ."""
        if memory_format != torch.contiguous_format:
            [*map(int, self.shape)]  # reading a size as an int fixes it
            return self.actual.is_contiguous(memory_format=memory_format)
        dense = Layout.dense(self.shape).strides
        axes = zip(self.shape[::-1], self.stride()[::-1], dense[::-1], strict=True)
        return all(stride == step or n == 1 for n, stride, step in axes) or not self.actual.numel()

    def untyped_storage(self) -> Any:
        return self.actual.untyped_storage()


def mapped(tree: Any, change: Any) -> Any:
    """Changes each leaf of an operator's arguments. torch's pytree takes ten times as long."""
    if type(tree) is dict:
        return {key: mapped(x, change) for key, x in tree.items()}
    if isinstance(tree, list | tuple):
        items = [mapped(x, change) for x in tree]
        return items if type(tree) is list else tuple(items)
    return change(tree)


def with_own_symbols(tree: Any) -> Any:
    """torch's C++ hands symbols back in its own class."""
    return mapped(tree, lambda x: x.node.value if type(x) is torch.SymInt else x)


def revealed(x: Any) -> Any:
    return x.actual if isinstance(x, Hidden) else example_of(x)


def is_symbolic(x: Any) -> bool:
    return type(x) is Size or (isinstance(x, Hidden) and x.arrangement.is_symbolic)


def memory_order(x: Tensor) -> list[int]:
    """The axes, outermost first."""
    return sorted(range(x.dim()), key=lambda axis: example_of(x.stride(axis)), reverse=True)


def note_extent(x: Any, shape: Any) -> None:
    """x is on the meta device, and fills its storage at any size."""
    x.untyped_storage().extent = math.prod(shape) * x.itemsize


def extent(x: Tensor) -> Any:
    """The bytes of its storage."""
    storage = x.untyped_storage()
    return getattr(storage, "extent", storage.nbytes())


class Layouts(private.LightMode):
    """Runs operators on the example, and finds their results' layouts for any sizes.

    As a mode, it lets a plan's tensors be made and viewed with symbolic sizes.
    """

    def __init__(self, symbols: Symbols) -> None:
        super().__init__()
        self.symbols, self._known = symbols, dict[Any, Any]()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = with_own_symbols((args, kwargs or {}))
        if not _is_view(op) and not op.name().startswith("aten::empty"):
            mapped((args, kwargs), lambda x: is_symbolic(x) and [*map(int, _sizes_in(x))])
        return mapped(self.run(op, args, kwargs), lambda x: x if is_symbolic(x) else revealed(x))

    def run(self, op: Any, args: Any, kwargs: Any) -> Any:
        """Runs the operator. A result whose layout is symbolic is `Hidden`."""
        result, given = op(*mapped(args, revealed), **mapped(kwargs, revealed)), list[Any]()
        mapped((args, kwargs), given.append)
        if op.namespace == "tsfast":  # its memory may have been another tensor's in this pass
            result = mapped(result, lambda y: y.clone() if y.nbytes >= SMALLEST else y)
        is_written = private.schema_of(op).is_mutable
        if is_written or not any(map(is_symbolic, given)) or not leaves(result):
            return result
        with self.symbols.guarding("=="):
            key = op, *mapped(given, _as_key), *kwargs
            if key not in self._known:
                self._known[key] = self._inferred(op, args, kwargs)
            layouts = iter(self._known[key])
            return mapped(result, lambda y: y if y is None else _laid_out(op, y, next(layouts)))

    def _inferred(self, op: Any, args: Any, kwargs: Any) -> list[Layout]:
        args, kwargs = mapped((args, kwargs), _without_values)
        # Only `squeeze` does something else for a size of 1.
        is_strict = "squeeze" in op.name() and "unsqueeze" not in op.name()
        with _OnlyShapes(), self.symbols.guarding("==", *["!="] * is_strict):
            return [*map(Layout.of, leaves(op(*args, **kwargs)))]


def _without_values(x: Any) -> Any:
    if isinstance(x, Tensor):
        return Hidden.of(torch.empty(0, dtype=x.dtype, device="meta"), Layout.of(x))
    return torch.device("meta") if isinstance(x, torch.device) else x


def _sizes_in(x: Any) -> Any:
    return [*x.shape, *x.stride(), x.storage_offset()] if isinstance(x, Tensor) else [x]


def _as_key(x: Any) -> Any:
    if isinstance(x, Tensor):
        return x.dtype, x.dim(), *map(_as_key, _sizes_in(x))
    return x.key if type(x) is Size else (type(x), x)


def _is_view(op: Any) -> bool:
    return op.is_view or op.name().startswith(("aten::_unsafe_view", "aten::unsafe_split"))


def _laid_out(op: Any, y: Tensor, layout: Layout) -> Tensor:
    """A new tensor's axes are in the order that the operator's kernel chose."""
    if not (_is_view(op) or y.numel() or Size in map(type, layout.shape)):
        return y  # such as the statistics that a batch norm keeps only in training
    shape = [n if n > 0 else 0 if n == 0 else n for n in layout.shape]  # which guards them
    if _is_view(op):
        layout = layout._replace(shape=tuple(shape))
    else:
        layout = Layout.dense(shape, memory_order(y))
        if y.is_meta:
            note_extent(y, shape)
    if _places(mapped(layout, example_of)) != _places(Layout.of(y)) and y.numel():
        raise RuntimeError(f"the shape function of {op} disagrees with its kernel")
    return Hidden.of(y, layout) if layout.is_symbolic else y


def _places(layout: Any) -> Any:
    shape, strides, offset = layout
    return shape, [stride for n, stride in zip(shape, strides, strict=True) if n > 1], offset


class _OnlyShapes(private.LightMode):
    """Calls torch's shape functions directly, as its dispatcher would import Dynamo for them."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = with_own_symbols((args, kwargs or {}))
        name = private.schema_of(op).name.partition("::")[2]
        function: Any
        if op.namespace == "tsfast" and name in PRIMITIVES:
            function, args = PRIMITIVES[name].allocate, args[1:]
        elif not op.is_view and (shape := _new_shape(op, name, args, kwargs)) is not None:
            dtype = kwargs.get("dtype") or next((x.dtype for x in leaves(args)[::-1]), None)
            y = Hidden.of(torch.empty(0, dtype=dtype, device="meta"), Layout.dense(shape))
            return y if len(private.schema_of(op).returns) == 1 else (y, y)
        else:
            function = _VIEWS.get(op) or private.shape_function(op)
        if function:
            with self:
                return function(*args, **kwargs)
        with private.without_torch_dispatch():
            result = op(*args, **kwargs)
        return mapped(result, _without_values)


def _new_shape(op: Any, name: str, args: Any, kwargs: Any) -> Any:
    """For the usual operators, whose shape functions would also work out strides, with guards."""
    given, tensors = private.arguments_of(op, args, kwargs), leaves(args)
    if _FACTORIES.fullmatch(name):
        return given["size"]
    if _KEEPING_SHAPES.fullmatch(name):
        return tensors[0].shape
    if torch.Tag.pointwise in op.tags:
        return torch.broadcast_shapes(*[x.shape for x in tensors])
    if name == "rounded_linear":
        return tensors[0].shape[0], given["outputs"]
    if name == "cat":
        shapes = [[*x.shape] for x in tensors if x.shape != (0,)]
        size = sum(shape[given["dim"]] for shape in shapes)
        for shape in shapes:
            shape[given["dim"]] = size
        return shapes[0] if shapes.count(shapes[0]) == len(shapes) else None
    if not _REDUCTIONS.fullmatch(name) or given.get("dim") == []:
        return None
    x = tensors[0]
    axes = [axis % max(x.dim(), 1) for axis in leaves(given.get("dim"), int)] or range(x.dim())
    sizes = [
        (1 if given.get("keepdim") else None) if i in axes else n for i, n in enumerate(x.shape)
    ]
    return [n for n in sizes if n is not None]


def _view(x: Tensor, wanted: Any) -> Tensor:
    """torch's shape function would guard that no size is 1."""
    known = math.prod(n for n in wanted if n != -1)
    shape = [x.numel() // known if n == -1 else n for n in wanted]
    axes = [(n, stride) for n, stride in zip(x.shape, x.stride(), strict=True) if n != 1]
    strides, size, step, taken = list[Any](), 1, 1, 1
    for n in reversed(shape):
        if taken == size and axes:
            (size, step), taken = axes.pop(), 1
            while axes and axes[-1][1] == size * step:
                size *= axes.pop()[0]
        strides.insert(0, taken * step)
        taken *= n
    if axes or taken != size:
        raise RuntimeError("no view has this shape at every size")
    return x.as_strided(shape, strides, x.storage_offset())


_VIEWS: dict[Any, Any] = {
    aten.view.default: _view,
    aten._unsafe_view.default: _view,
    aten.view.dtype: lambda x, dtype: x if x.itemsize == dtype.itemsize else None,
}
