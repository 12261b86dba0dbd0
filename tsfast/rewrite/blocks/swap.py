"""What the replacement of a whole module declares, and what it is given."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

from torch import Tensor, nn
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.rewrite import nodes
from tsfast.rewrite.capture.python_tracer import ModuleCall
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.graph import Call
from tsfast.rewrite.report import Report


class Unfit(Exception):
    """A module turns out not to be what a swap stands for. The message says why."""


class Block:
    """One call of a module. `args` has its arguments in order, with nodes for the tensors."""

    def __init__(self, call: ModuleCall, trace: Trace) -> None:
        self.layer: Any = call.module
        self.steps = trace.steps[call.start : call.stop]
        try:
            bound = inspect.signature(self.layer.forward).bind(*call.args, **call.kwargs)
        except (TypeError, ValueError):
            raise Unfit("a hook changes its arguments") from None
        bound.apply_defaults()
        self.args: tuple[Any, ...] = bound.args
        self.rates = [rate for rate in map(nodes.dropout_rate, self.steps) if rate]

    def tensors(self, *ranks: int) -> list[Node]:
        """Its leading arguments, which must have these numbers of axes."""
        found = self.args[: len(ranks)]
        if [nodes.is_tensor(x) and nodes.rank(x) for x in found] != [*ranks]:
            raise Unfit("it does not take the arguments that such a block usually takes")
        return list(found)


class Swap:
    """Replaces one kind of module, which it recognises by attributes and not by class."""

    kind: ClassVar[str]
    note: ClassVar[str] = ""
    accounts_for: ClassVar[dict[str, int]] = {}  # the most of each operator that is not smooth
    # If a block calls only these, and asks for no size, then a proof at one shape holds for all.
    shape_free: ClassVar[frozenset[str]] = frozenset()
    draws: ClassVar[bool] = False  # whether it holds the block's dropouts

    def matches(self, layer: Any) -> bool:
        """Whether the module has the parts that `guesses` reads."""
        raise NotImplementedError

    def guesses(self, block: Block) -> Iterator[Call]:
        """Calls on the block's arguments and the module's tensors. Each gives a tensor, or a tuple
        that holds every value of the block's that is used afterwards."""
        raise NotImplementedError

    def check(self, block: Block, probed: Callable[[Node], Any]) -> None:
        """Raises `Unfit` unless the operators that it accounts for do what its own do."""

    def scales(self, block: Block) -> Sequence[float]:
        """The sizes of the random values with which the block is probed."""
        return [1.0]


class Replacements:
    """The calls that stand for blocks in a trace's graph."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.report, self.saved_time = trace, Report(), 0.0
        self.nodes: list[Node] = []
        self.for_any_shape: list[Node] = []  # those of them that were proved for all shapes
        inputs = [node for node in trace.graph.nodes if node.op == "placeholder"]
        self.of_model = dict(zip(reversed(inputs), reversed(trace.values), strict=False))
        self._placeholders = {id(x): node for node, x in self.of_model.items()}

    def node_of(self, x: Any) -> Any:
        """The input that stands for one of the model's tensors. Other values stay."""
        if isinstance(x, Tensor) and id(x) not in self._placeholders:
            raise Unfit("it does not use its weights as such a block usually does")
        return self._placeholders[id(x)] if isinstance(x, Tensor) else x

    def add(self, function: Callable[..., Any], args: Any, like: Node, **meta: Any) -> Node:
        """A call at the graph's present place of insertion, with the result that `like` had."""
        node = self.trace.graph.call_function(function, tuple(args))
        node.meta = {**nodes.result_meta(like), "writes": [], "draws": False, **meta}
        self.nodes.append(node)
        return node

    def redirect(self, old: Node, new: Node, is_later: Callable[[Node], bool]) -> None:
        """Also in what later nodes write to, and in the arguments of later blocks."""

        def redirected(held: Any) -> Any:
            return map_arg(held, lambda x: new if x is old else x)

        for user in old.replace_all_uses_with(new, is_later):
            user.meta["writes"] = list(redirected(user.meta["writes"]))
        for call in self.trace.module_calls:
            call.args, call.kwargs = redirected((call.args, call.kwargs))

    def erase(self, replaced: Sequence[Node]) -> None:
        self.saved_time += time_in_torch(replaced) / 2
        for node in reversed(replaced):
            self.trace.graph.erase_node(node)


def has(layer: nn.Module, *names: str) -> bool:
    return all(hasattr(layer, name) for name in names)
