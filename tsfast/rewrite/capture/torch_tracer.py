"""Writes down the torch calls of a module's code as a `torch.fx` graph. Each runs exactly once."""

import contextlib
import operator
import sys
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn
from torch.fx import Node

from tsfast.host import private
from tsfast.rewrite.capture import calls, purity
from tsfast.rewrite.capture.calls import TorchCall, mapped
from tsfast.rewrite.capture.draws import Recording
from tsfast.rewrite.capture.python_tracer import ModuleCall, PythonTracer
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.tensors import TensorNodes, check_plain, copy_of, noting_saved
from tsfast.rewrite.values import ANY_ARGUMENT, Modes, Value, is_random, meta_for, observe
from tsfast.runtime.trees import leaves

_MOST_NODES = 50_000
_READS_VALUES = "it reads a tensor's values in Python"
# These make tensors without a call that the tracer sees.
_CONSTRUCTORS = {"from_numpy", "Tensor", "FloatTensor", "LongTensor", "BoolTensor", "IntTensor"}


class Question(NamedTuple):
    """Something that the code learned about its tensors, such as a size."""

    function: Callable[..., Any]
    args: Any
    kwargs: Any
    answer: Any


def _returns_its_input(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bool:
    result = function(*args, **kwargs)
    return any(result is x for x in leaves((args, kwargs)))


def lists_modules(module: nn.Module) -> bool:
    lists = (x for x in module._modules.values() if isinstance(x, nn.ModuleList | nn.ModuleDict))
    return any(len(x._modules) > 1 for x in lists)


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
        self.questions: dict[Node, list[Question]] = {}  # by the last node before them
        self.steps: list[Node] = []  # the calls, in order
        self.module_calls: list[ModuleCall] = []
        self._shift: Node | None = None  # an integer that Python read only to give it to `roll`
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
        if Modes.now() != self.modes:
            raise Uncapturable("it switches gradients or autocast, and does not switch back")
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
            return self._call(TorchCall(func, args, kwargs or {}))
        finally:
            sys.settrace(previous)

    def _call(self, call: TorchCall) -> Any:
        python, name, known = self.python, call.name, self.tensors
        if call.is_foreign():
            python.refuse(Uncapturable(f"it calls `{name}`, whose effects a graph cannot know"))
        elif python.is_in_cache():
            is_untraced = all(known.is_known(x) and not known.node_of(x) for x in call.tensors)
            is_pure = is_untraced and not is_random(name)
            python.refuse(Uncapturable("it fills a cache", lasting=False), is_safe=is_pure)
        if python.refusal is None:
            try:
                self.state.follow_inner_calls(call.function)
                is_step = not (call.is_question() or name in calls.PASSED)
                return self._step(call) if is_step else self._answer(call)
            except (Uncapturable, Exception) as error:
                if call.has_started and not call.results:  # the error is the operator's own
                    why = f"its call of `{name}` failed"
                    python.refuse(Uncapturable(why, lasting=False, is_error=True), is_safe=True)
                    raise
                python.refuse(error, is_safe=True)
        if not python.is_example:
            return call.run(*call.args, **call.kwargs)
        # An example's pass goes on, on copies, to show what the submodules are called with.
        args, kwargs = mapped((call.args, call.kwargs), known.working)
        with self.recording:
            result = call.run(*args, **kwargs)
        for x in leaves(result):
            known.bind(x, None)
        return result

    def _answer(self, call: TorchCall) -> Any:
        args = mapped(call.args, self.node_of)
        answer = call.run(*mapped(call.args, self.tensors.working), **call.kwargs)
        if call.name in calls.SIZE_QUESTIONS and "selection" in getattr(args[0], "meta", ()):
            if not self.python.line().tests_emptiness or call.args[0].shape[1:].numel() == 0:
                raise Uncapturable(calls.DEPENDS_ON_VALUES)
            self._check(calls.expect_empty, args[0], not call.args[0].numel())
        elif call.is_question():
            self._note_question(call.function, args, call.kwargs, answer)
        return answer

    def _step(self, call: TorchCall) -> Any:
        name = call.name
        if reason := calls.refusal(name):
            raise Uncapturable(reason)
        if self.is_frozen and call.is_scripted:
            raise Uncapturable("it calls a scripted function, which may read the batch size unseen")
        if len(self.graph.nodes) > _MOST_NODES:
            raise Uncapturable(f"it makes more than {_MOST_NODES:,} calls", local=False)
        if torch.is_grad_enabled() > self.modes.grad:
            raise Uncapturable("it switches gradients on")
        operands = {self.node_of(x): self.tensors.working(x) for x in call.tensors}
        args, kwargs = mapped((call.args, call.kwargs), self.node_of, self._recorded)
        varies = is_random(name) or any(x.meta["value"].memory in self._varying for x in operands)
        selects = call.selects_by_value()
        selection = self._selection(name, [*operands], selects and varies)
        if name == "roll" and self._shift:
            args, kwargs = self._with_shift(args, kwargs)
        if call.function is F.dropout:
            kwargs["p"] = self._rate(call.kwargs["p"], call.kwargs["training"])
        result, meta = self._observed(call, operands)
        same = next((x for x in call.tensors if self.tensors.working(x) is result), None)
        if same is not None and not meta["writes"] and not name.endswith("_"):
            self._note_question(_returns_its_input, (call.function, *args), kwargs, True)
            return same  # such as a `contiguous` with nothing to do
        result = result if same is None else same
        node = self._add(*call.spelled(args), kwargs, meta | selection)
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
        if (is_fixed and (selects or call.may_take_sizes())) or (selection and name == "unbind"):
            self._check(calls.expect_shapes, node, calls.shapes_in(result))
        if calls.SPLITS.search(name) and operands:
            sizes = calls.split_sizes(call.tensors[0], result)
            self._note_question(calls.split_sizes, (next(iter(operands)), node), {}, sizes)
        if name in ("as_tensor", "asarray"):
            self._borrowed += [(x, x.tobytes()) for x in call.args[:1] if purity.is_array(x)]
        self._bind_all(result, node, name)
        return result

    def _selection(self, name: str, operands: list[Node], selects: bool) -> dict[str, str]:
        """For the `meta` of a node whose size depends on values: the line that selected.

        Only a loop over experts can make use of such nodes.
        """
        for node in operands[:1] if name in calls.SCATTERS else operands:
            if "selection" in node.meta:
                return {"selection": node.meta["selection"]}
        if selects and not lists_modules(self.python.running[-1].module):
            raise Uncapturable(calls.DEPENDS_ON_VALUES)
        return {"selection": self.python.place()} if selects else {}

    def _with_shift(self, args: Any, kwargs: Any) -> tuple[Any, Any]:
        shift, self._shift = self._shift, None
        if not shift or (*args[1:], kwargs.get("shifts"))[0] != shift.meta["value"]:
            raise Uncapturable(_READS_VALUES)
        if args[1:]:
            return (args[0], shift, *args[2:]), kwargs
        return args, kwargs | {"shifts": shift}

    def _observed(self, call: TorchCall, operands: dict[Node, Tensor]) -> tuple[Any, Any]:
        """Runs it; under a dispatch mode only where needed, as torch may take other paths there."""
        counts_no_writes = torch.is_inference_mode_enabled()
        records = self.python.is_example or counts_no_writes or call.may_draw()
        args, kwargs = mapped((call.args, call.kwargs), self.tensors.working)
        self.recording.written.clear()
        try:
            with noting_saved(self.saved), self.recording if records else contextlib.nullcontext():
                result, meta = observe(call.name, partial(call.run, *args, **kwargs), operands)
        except NotImplementedError:
            if not call.results:
                raise
            raise Uncapturable("it makes a sparse or nested tensor") from None
        if counts_no_writes:
            written = self.recording.written
            meta["writes"] += [x for x in operands if private.storage_key(operands[x]) in written]
        return result, meta

    def _note_question(self, function: Any, args: Any, kwargs: Any, answer: Any) -> None:
        if last := next(iter(reversed(self.graph.nodes)), None):
            self.questions.setdefault(last, []).append(Question(function, args, kwargs, answer))

    def _read(self, node: Node, result: Any, varies: bool) -> Any:
        """The graph serves only calls at which Python would read the same again."""
        if leaves(result, float | complex) and (varies or not self.is_frozen):
            raise Uncapturable(_READS_VALUES)
        sign = self.python.line().roll_sign
        if sign and type(result) is int and node.target in ("__int__", "item") and not self._shift:
            self._shift = self._add_own(operator.mul, node, sign, value=sign * result)
        else:
            self._check(calls.expect, node, result)
        return result

    def _check(self, function: Callable[..., None], node: Node, wanted: Any) -> None:
        self._expect_restart(_READS_VALUES)
        self._add_own(function, node, wanted, self.python.path())

    def _expect_restart(self, why: str) -> None:
        """If the graph fails here, the module's code starts again. So no effect may precede it."""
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
