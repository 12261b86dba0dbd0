"""What the replacement of a whole module declares, and what it is given."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.capture.python_tracer import ModuleCall
from tsfast.rewrite.graph import Call


class Unfit(Exception):
    """A module turns out not to be what a swap stands for. The message says why."""


class Block:
    """One call of a module. `args` has its arguments in order, with nodes for the tensors."""

    def __init__(self, call: ModuleCall, steps: list[Node]) -> None:
        self.layer: Any = call.module
        self.steps = steps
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
    attributes: ClassVar[tuple[str, ...]] = ()  # that the module must have
    accounts_for: ClassVar[dict[str, int]] = {}  # the most of each operator that is not smooth
    # If a block calls only these, and asks for no size, then a proof at one shape holds for all.
    shape_free: ClassVar[frozenset[str]] = frozenset()
    draws: ClassVar[bool] = False  # whether it holds the block's dropouts

    def matches(self, layer: Any) -> bool:
        """Whether the module has the parts that `guesses` reads."""
        return all(hasattr(layer, name) for name in self.attributes)

    def guesses(self, block: Block) -> Iterator[Call]:
        """Calls on the block's arguments and the module's tensors. Each gives a tensor, or a tuple
        that starts with the block's values that are used afterwards, the latest first."""
        raise NotImplementedError

    def check(self, block: Block, probed: Callable[[Node], Any]) -> None:
        """Raises `Unfit` unless the operators that it accounts for do what its own do."""

    def scales(self, block: Block) -> Sequence[float]:
        """The sizes of the random values with which the block is probed."""
        return [1.0]
