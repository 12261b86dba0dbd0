"""Runs a module's code once, and writes down its torch calls as a `torch.fx` graph."""

import dataclasses
import operator
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn
from torch.fx import Node

from tsfast.host import private
from tsfast.rewrite.capture import calls, purity
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import Slot
from tsfast.rewrite.capture.state import State
from tsfast.rewrite.capture.watching import Watcher
from tsfast.rewrite.values import ANY_ARGUMENT, Modes, Value, is_random, observe
from tsfast.runtime.trees import leaves

_MOST_NODES = 50_000
# These make tensors without a call that the tracer sees.
_CONSTRUCTORS = {"from_numpy", "Tensor", "FloatTensor", "LongTensor", "BoolTensor", "IntTensor"}


@dataclass(frozen=True)
class Setting:
    """For whom a pass is traced."""

    # The graph also serves a checkpoint's first pass, which runs without gradients.
    recomputed: bool = False
    # The weights are constant, so a number may be read from them, and a cached tensor be kept.
    frozen: bool = False


def _copy_of(x: Tensor) -> Tensor:
    """With the same strides, even where those leave gaps or overlap."""
    span = 1 + sum((n - 1) * stride for n, stride in zip(x.shape, x.stride(), strict=True))
    x = x.detach()
    return (
        x.as_strided([span], [1]).clone().as_strided(x.shape, x.stride())
        if x.numel()
        else x.clone()
    )


class _Tracked(torch.autograd.Function):
    """Makes a tensor need a gradient without making it a leaf, which could not be written to."""

    @staticmethod
    def forward(ctx: Any, _: Tensor, held: list[Tensor]) -> Tensor:
        return held[0].detach()


class Tracer(private.CallTracer):
    """The graph's inputs are the arguments' tensors, then `self.slots` in order of first use."""

    def __init__(self, state: State, setting: Setting, paths: dict[int, str]) -> None:
        super().__init__()
        self.graph, self.state, self.watcher = fx.Graph(), state, Watcher(state)
        self.setting, self.paths, self.modes = setting, paths, Modes.now()
        self.slots: list[list[Slot]] = []  # for each input after the arguments, all that hold it
        self.catches = False  # whether the code might catch an error of one of the calls
        self.has_effects = False  # whether it has drawn numbers or written to memory from outside
        self.saved: set[int] = set()  # the memories that torch saves for backward
        self.answers: list[Any] = []  # all that the code learns about its tensors, such as sizes
        self._packed: list[Tensor] = []
        self._outside: set[int] = {ANY_ARGUMENT}
        self._nodes: dict[int, tuple[weakref.ref[Tensor], Node]] = {}
        self._copies: dict[int, Tensor] = {}  # of the model's tensors
        self._memories: dict[int, int] = {}
        self._varying: set[int] = set()  # memories that depend on the arguments
        self._borrowed: list[tuple[Any, Any]] = []  # NumPy's memory, and what it held
        self._rates: dict[int, Node] = {}
        self._last_input: Node | None = None
        self._arguments: set[int] = set()

    def argument(self, x: Tensor) -> Tensor:
        """The copy of an argument, for the code to run on."""
        self._arguments.add(id(x))
        copy = self._stand_in(x, learns=self.setting.recomputed)
        self._bind(copy, self._input("x", Value.of(copy, ANY_ARGUMENT)))
        self._varying.add(ANY_ARGUMENT)
        return copy

    def pack(self, x: Tensor) -> None:
        """For `saved_tensors_hooks`. Nothing is kept beyond the call."""
        self._packed.append(x)

    def node_of(self, x: Tensor) -> Node:
        known = self._nodes.get(id(x))
        if known is not None and known[0]() is x:
            return known[1]
        return self._from_model(x) if id(x) in self.state.tensors else self._constant(x)

    def varies(self, node: Node) -> bool:
        return node.meta["value"].memory in self._varying

    def finish(self, outputs: list[Tensor]) -> None:
        end = self.graph.output(tuple(map(self.node_of, outputs)))
        end.meta = self._meta(None)
        if any(array.tobytes() != before for array, before in self._borrowed):
            raise Uncapturable("it changes a NumPy array that a tensor shares")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.watcher.importing:
            return func(*args, **(kwargs or {}))
        previous = sys.gettrace()
        sys.settrace(None)
        try:
            return self._call(func, args, kwargs or {})
        except Uncapturable as refusal:
            self.watcher.stop(refusal)
        except Exception:  # the model's own code will raise it again, to the user
            self.watcher.stop(Uncapturable(f"its call of `{calls.name_of(func)}` failed", False))
        finally:
            sys.settrace(previous)

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = calls.name_of(func)
        is_question = name in calls.QUESTIONS and (name != "type" or len(args) + len(kwargs) == 1)
        if is_question or name in calls.PASSED:
            if (
                name == "requires_grad"
                and self.setting.recomputed
                and self.watcher.is_in_user_line(name)
            ):
                raise Uncapturable("it asks whether a tensor needs a gradient, under a checkpoint")
            answer = func(*self._mapped(args, self._working_copy), **kwargs)
            if is_question:
                self.answers.append(answer)
            return answer
        if reason := calls.refusal(name):
            raise Uncapturable(reason)
        if self.watcher.is_in_cache():
            raise Uncapturable("it computes tensors in a cached function", lasting=False)
        if len(self.graph.nodes) > _MOST_NODES:
            raise Uncapturable(f"it makes more than {_MOST_NODES:,} calls")
        if torch.is_inference_mode_enabled():  # under which no write would be counted
            with torch.inference_mode(False), torch.no_grad():
                return self._step(func, name, args, kwargs)
        return self._step(func, name, args, kwargs)

    def _step(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        given: list[Tensor] = []
        self._mapped((args, kwargs), given.append)
        operands = [(self.node_of(x), self._working_copy(x)) for x in given]
        node_args, node_kwargs = self._mapped((args, kwargs), self.node_of, self._recorded)
        varies = is_random(name) or any(self.varies(node) for node, _ in operands)
        selects = calls.selects_by_value(name, args, kwargs, given)
        if selects and varies:
            raise Uncapturable("the size of one of its tensors depends on the values")
        if func is F.dropout:
            node_kwargs["p"] = self._rate(kwargs["p"], kwargs["training"])
        own_args, own_kwargs = self._mapped((args, kwargs), self._working_copy)
        result, meta = observe(name, func, own_args, own_kwargs, operands)
        self._note_saved([(x.meta["value"], copy) for x, copy in operands], meta["value"], result)
        if meta["modes"].grad > self.modes.grad:
            raise Uncapturable("it switches gradients on")
        same = next(
            (x for x, (_, copy) in zip(given, operands, strict=True) if copy is result), None
        )
        if same is not None and not meta["writes"] and not name.endswith("_"):
            return same  # such as a `contiguous` with nothing to do
        kind, target, node_args = calls.spelled(func, node_args)
        node = self._add(kind, target, node_args, node_kwargs, {**meta, "varies": varies})
        if self.watcher.is_in_handler():
            if self.setting.recomputed:
                raise Uncapturable("it catches errors, under a checkpoint")
            self._expect_restart("it catches errors")
            self.catches = True
        if is_random(name) or any(x.meta["value"].memory in self._outside for x in meta["writes"]):
            self.has_effects = True
        if varies:
            written = [x.meta["value"] for x in meta["writes"]]
            self._varying.update(x.memory for x in leaves((meta["value"], written), Value))
        if name in calls.READS:
            return self._read(node, result, varies)
        if selects or calls.may_take_sizes(name, args, kwargs, given):
            self._check(calls.expect_shapes, node, calls.shapes_in(result))
        if type(result) in (tuple, list):  # the number of pieces tells of a size
            self.answers.append(calls.shapes_in(result))
        if name in ("as_tensor", "asarray"):
            self._borrowed += [(x, x.tobytes()) for x in args[:1] if purity.is_array(x)]
        self._bind_all(result if same is None else same, node, name)
        return result if same is None else same

    def _note_saved(self, operands: list[tuple[Value, Tensor]], value: Any, result: Any) -> None:
        keys = set(map(private.storage_key, self._packed))
        self._packed.clear()
        results = zip(leaves(value, Value), private.tree_leaves(result), strict=False)
        for described, x in (*operands, *results) if keys else ():
            if isinstance(x, Tensor) and private.storage_key(x) in keys:
                self.saved.add(described.memory)

    def _read(self, node: Node, result: Any, varies: bool) -> Any:
        """The graph serves only calls at which Python would read the same again."""
        if leaves(result, float | complex) and (varies or not self.setting.frozen):
            raise Uncapturable("it reads a tensor's values in Python")
        self._check(calls.expect, node, result)
        return result

    def _check(self, function: Callable[..., None], node: Node, wanted: Any) -> None:
        if self.setting.recomputed:
            raise Uncapturable("it reads a tensor's values in Python, under a checkpoint")
        self._expect_restart("it reads a tensor's values in Python")
        self._add("call_function", function, (node, wanted), {}, self._meta(None))

    def _expect_restart(self, why: str) -> None:
        """Where a graph fails, the module's own code starts again. So nothing may have happened."""
        if self.has_effects:
            raise Uncapturable(f"{why} after it has drawn random numbers or written to a tensor")

    def _meta(self, value: Any) -> dict[str, Any]:
        return {"value": value, "writes": [], "modes": self.modes, "path": ""}

    def _add(self, kind: str, target: Any, args: Any, kwargs: Any, meta: dict[str, Any]) -> Node:
        node = self.graph.create_node(kind, target, args, kwargs, name=f"t{len(self.graph.nodes)}")
        inside = [self.paths[id(x)] for x in self.watcher.modules if id(x) in self.paths]
        node.meta = {**meta, "path": inside[-1] if inside else ""}
        return node

    def _bind(self, x: Tensor, node: Node) -> None:
        self._nodes[id(x)] = weakref.ref(x), node

    def _bind_all(self, result: Any, node: Node, name: str) -> None:
        if isinstance(result, Tensor):
            self._bind(result, node)
        elif isinstance(result, tuple | list) and not purity.is_value(result):
            for i, (item, value) in enumerate(zip(result, node.meta["value"], strict=True)):
                if item is not None:
                    meta = {"value": value, "writes": [], "modes": node.meta["modes"]}
                    part = self._add("call_function", operator.getitem, (node, i), {}, meta)
                    self._bind_all(item, part, name)
        elif result is not None:
            raise Uncapturable(f"it reads a tensor in Python, by `{name}`")

    def _mapped(self, x: Any, change: Callable[[Tensor], Any], other: Any = None) -> Any:
        if isinstance(x, Tensor):
            return change(x)
        if type(x) is slice:
            return slice(*[self._mapped(end, change, other) for end in (x.start, x.stop, x.step)])
        if type(x) is dict:
            return {key: self._mapped(item, change, other) for key, item in x.items()}
        if isinstance(x, tuple | list) and type(x) is not torch.Size:
            items = [self._mapped(item, change, other) for item in x]
            return items if isinstance(x, list) else tuple(items)
        return other(x) if other else x

    def _recorded(self, x: Any) -> Any:
        """An argument that is no tensor, as the graph holds it."""
        if purity.is_array(x):
            return self._add("call_function", type(x).copy, (x.copy(),), {}, self._meta(None))
        if not purity.is_value(x) and not isinstance(x, type):
            raise Uncapturable(f"it passes a {type(x).__name__} to torch")
        return x

    def _working_copy(self, x: Tensor) -> Tensor:
        self.node_of(x)
        return self._copies.get(id(x), x)

    def _stand_in(self, x: Tensor, learns: bool) -> Tensor:
        if nn.parameter.is_lazy(x):
            raise Uncapturable("a lazy layer has no weights yet", lasting=False)
        plain = type(x) in (Tensor, nn.Parameter) and x.layout is torch.strided
        if not plain or x.is_nested or x.is_quantized or x.is_conj() or x.is_neg() or x.is_meta:
            raise Uncapturable("it uses a tensor subclass, or a sparse or quantized tensor")
        if x.requires_grad or (learns and x.is_floating_point()):
            with torch.enable_grad():
                return _Tracked.apply(torch.empty(0, requires_grad=True), [_copy_of(x)])
        return _copy_of(x)

    def _input(self, name: str, value: Any) -> Node:
        with self.graph.inserting_after(self._last_input):
            self._last_input = node = self.graph.placeholder(name)
        node.meta = self._meta(value)
        return node

    def _from_model(self, x: Tensor) -> Node:
        slots = self.state.tensors[id(x)]
        if id(x) in self._arguments:
            raise Uncapturable("one of its arguments is also one of its attributes", lasting=False)
        owned = [
            getattr(slot.owner, name, None)
            for slot in slots
            for name in ("_parameters", "_buffers")
        ]
        is_registered = any(slot.holder is holder for slot in slots for holder in owned)
        copy = self._copies[id(x)] = self._stand_in(
            x, self.setting.recomputed and not is_registered
        )
        value = Value.of(copy, None if is_registered else ANY_ARGUMENT)
        memory = self._memories.setdefault(private.storage_key(x), value.memory)
        value = dataclasses.replace(value, memory=memory, is_weight=isinstance(x, nn.Parameter))
        node = self._input(slots[0].name if slots[0].name.isidentifier() else "tensor", value)
        self.slots.append(slots)
        self._outside.add(memory)
        self._bind(x, node)
        return node

    def _constant(self, x: Tensor) -> Node:
        """A tensor that came from no call and from no attribute, as from NumPy."""
        cached = bool(self.state.cached_code)
        built = bool(_CONSTRUCTORS & self.watcher.user_names) and not cached
        known = [ref() for ref, _ in self._nodes.values()]
        shared = private.storage_key(x) in [private.storage_key(y) for y in known if y is not None]
        if x.requires_grad or shared or not (built or (cached and self.setting.frozen)):
            source = "a cache" if cached else "outside the model and its arguments"
            raise Uncapturable(f"it uses a tensor from {source}")
        if x.is_cpu and not x.untyped_storage().resizable():
            self._borrowed.append((x.numpy(), x.numpy().tobytes()))
        copy = self._copies[id(x)] = self._stand_in(x, learns=False)
        self._copies[-id(x)] = x  # keeps its id from being used again
        meta = self._meta(Value.of(copy))
        self._bind(x, node := self._add("call_function", _copy_of, (copy.clone(),), {}, meta))
        return node

    def _rate(self, p: Any, training: bool) -> Any:
        """An `nn.Dropout`'s rate is an input, so that a schedule needs no new capture."""
        layer = self.watcher.modules[-1] if self.watcher.modules else None
        if not isinstance(layer, nn.Dropout) or not training:
            return p
        own = vars(layer)
        if type(layer).forward is not nn.Dropout.forward or not 0 < p < 1 or own.get("p") is not p:
            self.state.mention(["p"])
            return p
        if id(layer) not in self._rates:
            self._rates[id(layer)] = self._input("p", p)
            self.slots.append([Slot(own, "p", p, "p", layer)])
        return self._rates[id(layer)]
