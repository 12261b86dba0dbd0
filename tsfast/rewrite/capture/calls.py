"""What a torch call means for a capture: is it a step, a question, or a read of values?"""

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.jit import ScriptFunction
from torch.overrides import handle_torch_function

from tsfast.host.private import call_tracer
from tsfast.rewrite.capture.refusal import Miss
from tsfast.rewrite.values import is_random
from tsfast.runtime.trees import leaves

# The answers follow from the shapes, strides and types of the inputs, which the guards check.
_QUESTIONS = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "dtype"),
    *("device", "get_device", "layout", "requires_grad", "element_size", "itemsize", "nbytes"),
    *("is_contiguous", "stride", "is_floating_point", "is_complex", "is_conj", "is_neg", "is_cpu"),
    *("is_cuda", "is_meta", "is_mps", "is_xpu", "is_nested", "is_sparse", "is_quantized", "names"),
    *("is_mkldnn", "is_sparse_csr", "result_type", "promote_types", "can_cast", "broadcast_shapes"),
    *("is_signed", "is_same_size", "is_acceptable", "cudnn_is_acceptable", "type"),
}
READS = {
    *("__bool__", "__int__", "__index__", "__float__", "__contains__", "item", "tolist"),
    *("is_nonzero", "equal", "allclose"),
}
# Neither steps nor questions: they only build an object, or switch what `Modes` records.
PASSED = {"_set_grad_enabled", "__hash__", "device", "_parse_to"}
_REFUSED = {
    "register_hook|retain_grad|register_post_accumulate_grad_hook": "hooks a tensor's gradient",
    "backward|grad|requires_grad_|detach_|grad_fn|is_leaf": "works with autograd itself",
    "numpy|__(array|dlpack|repr|format)__|apply_|map_": "reads a tensor's values in Python",
    "as_strided_?|set_|resize_|resize_as_|data_ptr|storage.*|untyped_storage|_base|_version": (
        "works with a tensor's memory"
    ),
    "__set__|__delete__|__deepcopy__|__reduce_ex__|as_subclass": "copies or rebinds a tensor",
}
# With an integer tensor for an argument, any other call might take a size from it.
_SIZES_FROM_SHAPES = re.compile(
    "(add|sub|mul|div|truediv|pow|remainder|fmod|floor_divide|eq|ne|lt|le|gt|ge|m(in|ax)(imum)?|clamp"
    "|logical_.*|bitwise_.*|masked_fill|where|embedding|gather|scatter.*|index_.*|take.*|setitem"
    "|to|type_as|expand_as|view_as|cat|stack|copy|outer|einsum|tensor|as_tensor|.*_loss|cross_entropy"
    "|.*attention.*)_?|__[ri]?(and|or|xor|mod|floordiv|eq|pow)__|__setitem__"
)
_SIZES_FROM_VALUES = re.compile("nonzero|argwhere|masked_select|.*unique.*|bincount")
_FACTORIES = re.compile(
    "arange|range|linspace|logspace|zeros|ones|empty|full|eye|rand(n|int|perm)?"
)
_MAY_DROP = re.compile("dropout|attention|lstm|gru|rnn_|fractional")
SIZE_QUESTIONS = {"shape", "size", "numel", "nelement", "__len__", "nbytes", "stride"}
SIZE_QUESTIONS |= {"is_contiguous", "is_same_size"}
SCATTERS = {"__setitem__", "index_add", "index_add_", "index_put", "index_put_"}
DEPENDS_ON_VALUES = "the size of one of its tensors depends on the values"
SPLITS = re.compile("split|chunk|unbind")
_FOREIGN = re.compile(r"(?!torch\b)|torch\.distributed|torch\._ops\.(?!(aten|prims|tsfast)$)")
# In TorchScript's text: an effect, a read of a tensor's values, or a size that depends on them.
_UNPREDICTABLE = re.compile(
    r"= (?!aten::|prim::(Constant|If|Loop|List|Tuple|Un|un|Raise|NumTo|device|dtype|min|max))"
    r"|prim::Print|aten::where\([^,]*\)"
    r"|aten::(Bool|Int|Float|Complex|item|\w*Implicit|equal|allclose|\w*nonzero\w*|\w*unique\w*"
    r"|index|argwhere|masked_select|bincount|repeat_interleave|one_hot|tensor_split|_pack\w*"
    r"|save|backward|grad|requires_grad_|manual_seed|set_\w*|as_strided)\("
)
_OPERATORS: dict[str, Any] = {"__getitem__": operator.getitem, "__setitem__": operator.setitem}
_REFLECTED: dict[str, Any] = {"__rsub__": operator.sub, "__rdiv__": operator.truediv}


@functools.cache
def show_scripted_calls() -> None:
    """A mode does not see the call of a `torch.jit.script` function. This makes it one node."""
    call = ScriptFunction.__call__

    def traced_call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if call_tracer():
            return handle_torch_function(function, (), *args, **kwargs)
        return call(function, *args, **kwargs)

    ScriptFunction.__call__ = traced_call  # type: ignore[method-assign, assignment]


def name_of(function: Any) -> str:
    if isinstance(function, ScriptFunction):  # its own name must not pass for an operator's
        return f"{function.name} (TorchScript)"
    name = getattr(function, "__name__", "")
    if name == "__get__":  # a property
        owner = function.__self__
        return getattr(owner, "__name__", None) or owner.fget.__name__
    return name


def refusal(name: str) -> str | None:
    return next((f"it {why}" for names, why in _REFUSED.items() if re.fullmatch(names, name)), None)


def mapped(x: Any, change: Callable[[Tensor], Any], other: Any = None) -> Any:
    """The arguments of a torch call, with each tensor changed, and the other leaves by `other`."""
    if isinstance(x, Tensor):
        return change(x)
    if type(x) is slice:
        return slice(*[mapped(end, change, other) for end in (x.start, x.stop, x.step)])
    if type(x) is dict:
        return {key: mapped(item, change, other) for key, item in x.items()}
    if isinstance(x, tuple | list) and type(x) is not torch.Size:
        items = [mapped(item, change, other) for item in x]
        return items if isinstance(x, list) else tuple(items)
    return other(x) if other else x


class TorchCall:
    """A call that the tracer has intercepted. It runs once, even if its tracing fails halfway."""

    def __init__(self, function: Any, args: Any, kwargs: Any) -> None:
        self.function, self.name, self.args, self.kwargs = function, name_of(function), args, kwargs
        self.is_scripted = isinstance(function, ScriptFunction)
        self.home = str(getattr(function, "__module__", None) or "torch")
        self.has_started, self.results, self.tensors = False, list[Any](), list[Tensor]()
        mapped((args, kwargs), self.tensors.append)

    def run(self, /, *args: Any, **kwargs: Any) -> Any:
        if not self.results:
            self.has_started = True
            self.results.append(self.function(*args, **kwargs))
        return self.results[0]

    def is_foreign(self) -> bool:
        """Whether it is no operator of torch's or ours, and so may have any effect."""
        if self.is_scripted:
            return bool(_UNPREDICTABLE.search(str(self.function.inlined_graph)))
        return bool(_FOREIGN.match(self.home)) and not self.home.startswith("tsfast.")

    def is_question(self) -> bool:
        is_cast = self.name == "type" and len(self.args) + len(self.kwargs) > 1
        return self.name in _QUESTIONS and not is_cast

    def may_draw(self) -> bool:
        is_opaque = self.is_scripted or "tsfast" in self.home
        return is_opaque or is_random(self.name) or bool(_MAY_DROP.search(self.name))

    def selects_by_value(self) -> bool:
        """Whether the size of the result is bound to change with the data."""
        if self.name == "__getitem__":
            return any(x.dtype in (torch.bool, torch.uint8) for x in self.tensors[1:])
        is_nonzero = self.name == "where" and len(self.args) + len(self.kwargs) == 1
        return is_nonzero or bool(_SIZES_FROM_VALUES.fullmatch(self.name))

    def may_take_sizes(self) -> bool:
        """Whether the size of the result could come from the values in a tensor."""
        name, args, tensors = self.name, self.args, self.tensors
        if name == "one_hot":
            return len(tensors) > 1 or (*args[1:], self.kwargs.get("num_classes", -1))[0] < 0
        if _FACTORIES.fullmatch(name) or name == "repeat_interleave":
            return len(tensors) > (name == "repeat_interleave" and len(args) > 1)
        if name == "__getitem__":
            index = args[1] if type(args[1]) is tuple else args[1:]
            return bool(leaves([(x.start, x.stop, x.step) for x in index if type(x) is slice]))
        integers = [x for x in tensors[1:] if not (x.is_floating_point() or x.is_complex())]
        return any(x.dim() < 2 for x in integers) and not _SIZES_FROM_SHAPES.fullmatch(name)

    def spelled(self, args: Any) -> tuple[str, Any, tuple[Any, ...]]:
        """As `torch.fx` writes it, on these arguments: the node's `op`, `target` and `args`."""
        name = self.name
        if getattr(self.function, "__name__", "") == "__get__":
            return "call_function", getattr, (args[0], name)
        if getattr(Tensor, name, None) is not self.function:
            return "call_function", self.function, args
        if name in _REFLECTED and not isinstance(args[1], torch.fx.Node):
            return "call_function", _REFLECTED[name], args[::-1]
        if name in _OPERATORS:
            return "call_function", _OPERATORS[name], args
        if name == "new" and type(args[-1]) is torch.Size:  # fx's tuple would mean values
            name = "new_empty"
        return "call_method", name, args


def split_sizes(whole: Tensor, pieces: Any) -> tuple[int, ...]:
    """What the number of pieces reveals about the sizes of the whole."""
    pairs = zip(whole.shape, pieces[0].shape, strict=False) if pieces else ()
    return len(pieces), *[n for n, part in pairs if n != part and whole.dim() == pieces[0].dim()]


def expect(found: Any, wanted: Any, path: str) -> None:
    if found != wanted:
        raise Miss(path)


def expect_empty(x: Tensor, wanted: bool, path: str) -> None:
    expect(not x.numel(), wanted, path)


def shapes_in(result: Any) -> Any:
    if isinstance(result, tuple | list):
        return tuple(map(shapes_in, result))
    return tuple(result.shape) if isinstance(result, Tensor) else None


def expect_shapes(result: Any, wanted: Any, path: str) -> None:
    expect(shapes_in(result), wanted, path)
