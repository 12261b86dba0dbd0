"""Writes down the torch calls of a module's code as a `torch.fx` graph. Each runs exactly once."""

import contextlib
import operator
import sys
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn
from torch.fx import Node

from tsfast.host import private
from tsfast.rewrite.capture import calls, purity
from tsfast.rewrite.capture.draws import Recording
from tsfast.rewrite.capture.python_tracer import ModuleCall, PythonTracer
from tsfast.rewrite.capture.refusal import Uncapturable, refusal_for
from tsfast.rewrite.capture.tensors import TensorNodes, check_plain, copy_of, noting_saved
from tsfast.rewrite.values import ANY_ARGUMENT, Modes, Value, is_random, meta_for, observe
from tsfast.runtime.trees import leaves

_MOST_NODES = 50_000
_READS_VALUES = "it reads a tensor's values in Python"
# These make tensors without a call that the tracer sees.
_CONSTRUCTORS = {"from_numpy", "Tensor", "FloatTensor", "LongTensor", "BoolTensor", "IntTensor"}


class Question(NamedTuple):
    """Something that the code learned about its tensors, such as a size, once `after` had run."""

    after: Node
    function: Callable[..., Any]
    args: Any
    kwargs: Any
    answer: Any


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


def _returns_its_input(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bool:
    result = function(*args, **kwargs)
    return any(result is x for x in leaves((args, kwargs)))


def lists_modules(module: nn.Module) -> bool:
    lists = (x for x in module._modules.values() if isinstance(x, nn.ModuleList | nn.ModuleDict))
    return any(len(x._modules) > 1 for x in lists)


class _Once:
    """A torch call, which may have to be made after its tracing has failed halfway."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.has_started = function, False
        self.results: list[Any] = []

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if not self.results:
            self.has_started = True
            self.results.append(self.function(*args, **kwargs))
        return self.results[0]


class TorchTracer(private.CallTracer):
    """Adds a node for each torch call. If `is_frozen`, a number may be read from the weights."""

    def __init__(self, python: PythonTracer, is_frozen: bool) -> None:
        super().__init__()
        self.python, self.state, self.is_frozen = python, python.state, is_frozen
        self.graph, self.modes = fx.Graph(), Modes.now()
        self.tensors = TensorNodes(self.graph, self.state, on_copies=python.is_example)
        self.recording = Recording(is_private=python.is_example)
        self.catches = False  # whether the code might catch an error of one of the calls
        self.written: set[int] = set()  # the memories of the inputs that it has written to
        self.saved = weakref.WeakSet[torch.UntypedStorage]()  # for backward
        self.may_restart_after_draws = False
        self.questions: list[Question] = []
        self.steps: list[Node] = []  # the calls, in order
        self.module_calls: list[ModuleCall] = []
        self._shift: tuple[Node, int, int] | None = None  # a node, its sign, and what `roll` gets
        self._varying: set[int] = {ANY_ARGUMENT}  # memories that depend on the arguments
        self._borrowed: list[tuple[Any, Any]] = []  # NumPy's memory, and what it held

    @property
    def has_effects(self) -> bool:
        """Whether it is too late for the module's own code to start again."""
        return bool(self.written) or not self.recording.can_be_repeated

    def node_of(self, x: Tensor) -> Node:
        return self.tensors.node_of(x) or self._constant(x)

    def entered(self, module: nn.Module, path: str, args: Any, kwargs: Any) -> ModuleCall:
        """The module's call, with nodes in place of its tensors."""
        args, kwargs = mapped((args, kwargs), self.tensors.known_node)
        call = ModuleCall(module, path, args, kwargs, Modes.now(), start=len(self.steps))
        self.module_calls.append(call)
        return call

    def finish(self, outputs: list[Tensor]) -> None:
        if self._shift:
            raise Uncapturable(_READS_VALUES)
        end = self.graph.output(tuple(map(self.node_of, outputs)))
        end.meta = meta_for(None, self.modes)
        if any(array.tobytes() != before for array, before in self._borrowed):
            raise Uncapturable("it changes a NumPy array that a tensor shares")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.python.is_paused or self.python.is_over:
            return func(*args, **(kwargs or {}))
        previous = sys.gettrace()
        sys.settrace(None)
        try:
            return self._call(_Once(func), args, kwargs or {})
        finally:
            sys.settrace(previous)

    def _call(self, call: _Once, args: Any, kwargs: Any) -> Any:
        python, name = self.python, calls.name_of(call.function)
        if calls.is_foreign(call.function):
            python.refuse(Uncapturable(f"it calls `{name}`, whose effects a graph cannot know"))
        elif python.is_in_cache():
            known, given = self.tensors, leaves((args, kwargs))
            is_untraced = all(known.is_known(x) and not known.node_of(x) for x in given)
            is_pure = is_untraced and not is_random(name)
            python.refuse(Uncapturable("it fills a cache", lasting=False), is_safe=is_pure)
        if python.refusal is None:
            try:
                self.state.follow_inner_calls(call.function)
                return self._traced(call, name, args, kwargs)
            except (Uncapturable, Exception) as error:
                if call.has_started and not call.results:  # the error is the operator's own
                    why = f"its call of `{name}` failed"
                    python.refuse(Uncapturable(why, lasting=False, is_error=True), is_safe=True)
                    raise
                python.refuse(refusal_for(error), is_safe=True)
        return self._untraced(call, args, kwargs)

    def _untraced(self, call: _Once, args: Any, kwargs: Any) -> Any:
        """An example's pass goes on, on copies, to show what the submodules are called with."""
        if not self.python.is_example:
            return call(*args, **kwargs)
        own_args, own_kwargs = mapped((args, kwargs), self.tensors.working)
        with self.recording:
            result = call(*own_args, **own_kwargs)
        for x in leaves(result):
            self.tensors.bind(x, None)
        return result

    def _traced(self, call: _Once, name: str, args: Any, kwargs: Any) -> Any:
        is_question = name in calls.QUESTIONS and (name != "type" or len(args) + len(kwargs) == 1)
        if is_question or name in calls.PASSED:
            node_args = mapped(args, self.node_of)
            answer = call(*mapped(args, self.tensors.working), **kwargs)
            if name in calls.SIZE_QUESTIONS and "selection" in getattr(node_args[0], "meta", ()):
                if not self.python.line().tests_emptiness or args[0].shape[1:].numel() == 0:
                    raise Uncapturable(calls.DEPENDS_ON_VALUES)
                self._check(calls.expect_empty, node_args[0], not args[0].numel())
            elif is_question:
                self._note_question(call.function, node_args, kwargs, answer)
            return answer
        if reason := calls.refusal(name):
            raise Uncapturable(reason)
        if self.is_frozen and isinstance(call.function, torch.jit.ScriptFunction):
            raise Uncapturable("it calls a scripted function, which may read the batch size unseen")
        if len(self.graph.nodes) > _MOST_NODES:
            raise Uncapturable(f"it makes more than {_MOST_NODES:,} calls", local=False)
        if torch.is_grad_enabled() > self.modes.grad:
            raise Uncapturable("it switches gradients on")
        return self._step(call, name, args, kwargs)

    def _step(self, call: _Once, name: str, args: Any, kwargs: Any) -> Any:
        given: list[Tensor] = []
        mapped((args, kwargs), given.append)
        operands = [(self.node_of(x), self.tensors.working(x)) for x in given]
        node_args, node_kwargs = mapped((args, kwargs), self.node_of, self._recorded)
        memories = {node.meta["value"].memory for node, _ in operands}
        varies = is_random(name) or not self._varying.isdisjoint(memories)
        selects = calls.selects_by_value(name, args, kwargs, given)
        selection = self._selection(name, operands, selects and varies)
        if name == "roll" and self._shift:
            node_args, node_kwargs = self._with_shift(node_args, node_kwargs)
        if call.function is F.dropout:
            node_kwargs["p"] = self._rate(kwargs["p"], kwargs["training"])
        result, meta = self._observed(call, name, args, kwargs, operands)
        same = next((x for x in given if self.tensors.working(x) is result), None)
        if same is not None and not meta["writes"] and not name.endswith("_"):
            self._note_question(_returns_its_input, (call.function, *node_args), node_kwargs, True)
            return same  # such as a `contiguous` with nothing to do
        kind, target, node_args = calls.spelled(call.function, node_args)
        node = self._add(kind, target, node_args, node_kwargs, meta | selection)
        written = [x.meta["value"] for x in meta["writes"]]
        if self.python.is_in_handler():
            self._expect_restart("it catches errors")
            self.catches = True
        self.written.update(x.memory for x in written if self.tensors.is_input(x))
        if varies:
            self._varying.update(x.memory for x in leaves((meta["value"], written), Value))
        if name in calls.READS:
            return self._read(node, result, varies)
        is_fixed = not any("selection" in x.meta for x in (node, *node.all_input_nodes))
        takes_sizes = is_fixed and (selects or calls.may_take_sizes(name, args, kwargs, given))
        if takes_sizes or (selection and name == "unbind"):
            self._check(calls.expect_shapes, node, calls.shapes_in(result))
        if calls.splits(name) and given:
            sizes = calls.split_sizes(given[0], result)
            self._note_question(calls.split_sizes, (operands[0][0], node), {}, sizes)
        if name in ("as_tensor", "asarray"):
            self._borrowed += [(x, x.tobytes()) for x in args[:1] if purity.is_array(x)]
        self._bind_all(result if same is None else same, node, name)
        return result if same is None else same

    def _selection(self, name: str, operands: Any, selects: bool) -> dict[str, str]:
        """For the `meta` of a node whose size depends on values: the line that selected.

        Only a loop over experts can make use of such nodes.
        """
        sources = operands[:1] if name in calls.SCATTERS else operands
        for node, _ in sources:
            if "selection" in node.meta:
                return {"selection": node.meta["selection"]}
        if selects and not lists_modules(self.python.running[-1].module):
            raise Uncapturable(calls.DEPENDS_ON_VALUES)
        return {"selection": self.python.place()} if selects else {}

    def _with_shift(self, args: Any, kwargs: Any) -> tuple[Any, Any]:
        assert self._shift
        (node, sign, shift), self._shift = self._shift, None
        if (*args[1:], kwargs.get("shifts"))[0] != shift:
            raise Uncapturable(_READS_VALUES)
        signed = self._add_own(operator.mul, node, sign, value=shift)
        if args[1:]:
            return (args[0], signed, *args[2:]), kwargs
        return args, kwargs | {"shifts": signed}

    def _observed(
        self, call: _Once, name: str, args: Any, kwargs: Any, operands: list[tuple[Node, Tensor]]
    ) -> tuple[Any, dict[str, Any]]:
        """Under a dispatch mode torch may take other paths, so few calls of a user's get one."""
        counts_no_writes = torch.is_inference_mode_enabled()
        records = self.python.is_example or counts_no_writes or calls.may_draw(call.function, name)
        own_args, own_kwargs = mapped((args, kwargs), self.tensors.working)
        self.recording.written.clear()
        try:
            with noting_saved(self.saved), self.recording if records else contextlib.nullcontext():
                result, meta = observe(name, call, own_args, own_kwargs, operands)
        except NotImplementedError:
            if not call.results:
                raise
            raise Uncapturable("it makes a sparse or nested tensor") from None
        if counts_no_writes:
            written = self.recording.written
            meta["writes"] += [node for node, x in operands if private.storage_key(x) in written]
        return result, meta

    def _note_question(self, function: Any, args: Any, kwargs: Any, answer: Any) -> None:
        last = next(iter(reversed(self.graph.nodes)), None)
        self.questions += [Question(last, function, args, kwargs, answer)] if last else []

    def _read(self, node: Node, result: Any, varies: bool) -> Any:
        """The graph serves only calls at which Python would read the same again."""
        if leaves(result, float | complex) and (varies or not self.is_frozen):
            raise Uncapturable(_READS_VALUES)
        sign = self.python.line().roll_sign
        if sign and type(result) is int and node.target in ("__int__", "item") and not self._shift:
            self._shift = node, sign, sign * result  # Python only passes it on
        else:
            self._check(calls.expect, node, result)
        return result

    def _check(self, function: Callable[..., None], node: Node, wanted: Any) -> None:
        self._expect_restart(_READS_VALUES)
        self._add_own(function, node, wanted, self.python.path())

    def _expect_restart(self, why: str) -> None:
        """Where a graph fails, the module's own code starts again. So nothing may have happened."""
        if self.has_effects:
            effect = "written to a tensor" if self.written else "drawn random numbers"
            raise Uncapturable(f"{why} after it has {effect}", local=False)
        self.may_restart_after_draws |= bool(self.recording.draws)

    def _add(self, kind: str, target: Any, args: Any, kwargs: Any, meta: dict[str, Any]) -> Node:
        node = self.graph.create_node(kind, target, args, kwargs, name=f"t{len(self.graph.nodes)}")
        node.meta = {**meta, "path": self.python.path()}
        self.steps.append(node)
        return node

    def _add_own(self, function: Callable[..., Any], *args: Any, value: Any = None) -> Node:
        """A call that the code did not make."""
        return self._add("call_function", function, args, {}, meta_for(value, self.modes))

    def _bind_all(self, result: Any, node: Node, name: str) -> None:
        if isinstance(result, Tensor):
            self.tensors.bind(result, node)
        elif isinstance(result, tuple | list) and not purity.is_value(result):
            for i, (item, value) in enumerate(zip(result, node.meta["value"], strict=True)):
                if item is not None:
                    meta = {**node.meta, "value": value, "writes": []}
                    part = self._add("call_function", operator.getitem, (node, i), {}, meta)
                    self._bind_all(item, part, name)
        elif result is not None:
            raise Uncapturable(f"it reads a tensor in Python, by `{name}`")

    def _recorded(self, x: Any) -> Any:
        """An argument that is no tensor, as the graph holds it."""
        if purity.is_array(x):
            return self._add_own(type(x).copy, x.copy())
        if not purity.is_value(x) and not isinstance(x, type):
            raise Uncapturable(f"it passes a {type(x).__name__} to torch")
        return x

    def _constant(self, x: Tensor) -> Node:
        """A tensor that came from no call and from no attribute, as from NumPy."""
        check_plain(x)
        is_built = _CONSTRUCTORS & self.python.user_names
        if x.requires_grad or not is_built or self.tensors.shares_memory(x):
            raise Uncapturable("it uses a tensor from outside the model and its arguments")
        if x.is_cpu and not x.untyped_storage().resizable():
            self._borrowed.append((x.numpy(), x.numpy().tobytes()))
        node = self._add_own(copy_of, copy_of(x), value=Value.of(x))
        self.tensors.working(x)
        self.tensors.bind(x, node)
        return node

    def _rate(self, p: Any, training: bool) -> Any:
        """An `nn.Dropout`'s rate is an input, so that a schedule needs no new capture."""
        layer = self.python.running[-1].module
        if not isinstance(layer, nn.Dropout) or not training:
            return p
        is_plain = type(layer).forward is nn.Dropout.forward and vars(layer).get("p") is p
        if is_plain and 0 < p < 1:
            return self.tensors.rate_of(layer)
        self.state.mention(["p"])
        return p
