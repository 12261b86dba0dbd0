"""Patterns over a graph, written like the formulas that they match.

    op.sqrt(op.var(var.x, var.dim) + var.eps)

`var.x` matches anything, and the same thing each time. `view.x` also looks through transposes.
`tensor.x` matches only a tensor, and `scalar.x` only a float that is the same in every call.
`op.name(...)` matches a call in any spelling; an argument that the pattern leaves out must have its
default. `a + b` and `a * b` match in either order, and `a | b` tries a first.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.nodes import Axes
from tsfast.rewrite.spelling import PARAMETERS, named_arguments


class Match:
    """What a pattern's names stand for, as attributes. A name that took no part is None."""

    def __init__(self, earlier: "Match | None" = None, /, **names: Any) -> None:
        self.__dict__ = {**vars(earlier), **names} if earlier else names

    def __getattr__(self, name: str) -> Any:
        return None

    def binding(self, name: str, x: Any) -> Iterator["Match"]:
        if name not in vars(self) or vars(self)[name] == x:
            yield Match(self, **{name: x})


class Pattern:
    """`search(x, match)` yields each way of extending the match so that x fits."""

    def __init__(self, search: Callable[[Any, Match], Iterator[Match]]) -> None:
        self.search = search

    def matches(self, node: Node) -> Iterator[Match]:
        return self.search(node, Match(root=node))

    def named(self, name: str) -> "Pattern":
        return Pattern(lambda x, m: (b for a in self.search(x, m) for b in a.binding(name, x)))

    def among(self, ways: Callable[[Any], Iterable[Any]]) -> "Pattern":
        """Matches x once for each of `ways(x)` that fits this."""
        return Pattern(lambda x, m: (found for way in ways(x) for found in self.search(way, m)))

    def where(self, test: Callable[[Any], Any]) -> "Pattern":
        return Pattern(lambda x, m: self.search(x, m) if test(x) else iter(()))

    def given(self, test: Callable[[Match], Any]) -> "Pattern":
        """Keeps the matches that pass the test, where `where` tests the value alone."""
        return Pattern(lambda x, m: filter(test, self.search(x, m)))

    @property
    def private(self) -> "Pattern":
        """Matches only a value that nothing else uses."""
        return self.where(_is_private)

    @property
    def maybe_cast(self) -> "Pattern":
        """This, or `this.to(dtype)`."""
        return self.among(lambda x: [nodes.first(x), x] if nodes.is_cast(x) else [x])

    @property
    def activated(self) -> "Pattern":
        """An activation of this. `activation` gets its name."""
        return reading(nodes.activation, var.activation, self)

    def transposed(self, name: str, private: bool = False) -> "Pattern":
        """`this.permute(axes)`, by any number of transposes, or none. `name` gets the axes."""
        return _pattern([self, anything.named(name)]).among(lambda x: views(x, private))

    def dropped(self, name: str) -> "Pattern":
        """Like `transposed`, with a dropout among the transposes or none.

        `p` gets its rate, or 0, and `placement` that of this tensor in its mask.
        """
        return _pattern([self, anything.named(name), var.p, var.placement]).among(_dropouts)

    def __or__(self, other: Any) -> "Pattern":
        options = self, _pattern(other)
        return Pattern(lambda x, m: (found for one in options for found in one.search(x, m)))

    def __add__(self, other: Any) -> "Pattern":
        return op.add(self, other) | op.add(other, self)

    def __mul__(self, other: Any) -> "Pattern":
        return op.mul(self, other) | op.mul(other, self)

    def __sub__(self, other: Any) -> "Pattern":
        return op.sub(self, other)

    def __truediv__(self, other: Any) -> "Pattern":
        return op.div(self, other)


anything = Pattern(lambda _, match: iter((match,)))


def _is_private(x: Any) -> bool:
    return isinstance(x, Node) and len(x.users) == 1


def _pattern(wanted: Any) -> Pattern:
    """A list or a tuple matches either, item by item. Any other constant matches itself."""
    if isinstance(wanted, Pattern):
        return wanted
    if not isinstance(wanted, list | tuple):
        return anything.where(lambda x: x == wanted)
    each = functools.partial(_each, [*map(_pattern, wanted)])
    return Pattern(each).where(lambda x: isinstance(x, list | tuple) and len(x) == len(wanted))


def _each(patterns: list[Pattern], items: Sequence[Any], match: Match) -> Iterator[Match]:
    if not patterns:
        yield match
        return
    for found in patterns[0].search(items[0], match):
        yield from _each(patterns[1:], items[1:], found)


def _call(name: str, *args: Any, **kwargs: Any) -> Pattern:
    given = named_arguments(name, args, kwargs)
    if given is None:
        raise TypeError(f"{name} takes {list(PARAMETERS.get(name, ()))}: see spelling.py")
    return _pattern([*given.values()]).among(lambda x: [[*nodes.arguments(x, name).values()]])


def call_of(*names: str) -> Pattern:
    """A call with one of these names. Each of its arguments gets its name in spelling.py."""
    calls = Pattern(lambda x, match: iter([Match(match, **nodes.arguments(x))]))
    return calls.where(lambda x: nodes.arguments(x, *names))


def reading(read: Callable[[Node], Any], result: Any, of: Pattern = anything) -> Pattern:
    """A call for which `read` returns what fits `result`, on a first argument that fits `of`."""

    def ways(x: Any) -> list[Any]:
        found = read(x) if nodes.is_tensor(x) else None
        return [] if found is None else [(found, nodes.first(x))]

    return _pattern([result, of]).among(ways)


class View(NamedTuple):
    """`base.permute(axes)`. The base is a node in a match, and a tensor in a replacement."""

    base: Any
    axes: Axes

    def then(self, axes: Axes) -> "View":
        return View(self.base, nodes.compose(self.axes, axes))

    def get(self) -> Tensor:
        return nodes.permuted(self.base, self.axes)


def views(x: Any, private: bool = False) -> list[View]:
    """x as `node.permute(axes)` in each way, the deepest node first."""
    if not nodes.is_tensor(x):
        return []
    ways = [View(x, nodes.identity(nodes.rank(x)))]
    while (step := nodes.permutation(x)) is not None and (_is_private(x) or not private):
        x = nodes.first(x)
        ways.append(View(x, step).then(ways[-1].axes))
    return ways[::-1]


class Placement(NamedTuple):
    """Says that a tensor is `whole[cut].permute(axes)`, where the user's code dropped `whole`."""

    axes: Axes
    cut: Any

    @classmethod
    def of(cls, dropout: Node) -> "Placement":
        return cls(nodes.identity(nodes.rank(dropout)), dropout.meta.get("cut"))

    def then(self, axes: Axes) -> "Placement":
        return Placement(nodes.compose(self.axes, axes), self.cut)


def _dropouts(x: Any) -> Iterator[tuple[Node, Axes, Any, Placement]]:
    """x as `dropout(node, p).permute(axes)` in each way: node, axes, p and the placement."""
    for node, outer in views(x, private=True):
        rate, own = _is_private(node) and nodes.dropout_rate(node), Placement.of(node)
        for start, axes in views(nodes.first(node), private=True) if rate else ():
            yield start, nodes.compose(axes, outer), rate, own.then(nodes.inverse(axes))
        yield node, outer, 0.0, own


class _ByName:
    def __init__(self, make: Callable[[str], Any]) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Any:
        return self._make(name)


op = _ByName(lambda name: functools.partial(_call, name))
var = _ByName(anything.named)
tensor = _ByName(lambda name: anything.where(nodes.is_tensor).named(name))
scalar = _ByName(lambda name: anything.where(lambda x: isinstance(x, float)).named(name))
view = _ByName(lambda name: anything.named(name).among(views))
