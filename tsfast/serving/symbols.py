"""Sizes as symbols, so that what is computed from them holds for other requests too.

A `Size` is a polynomial in the inputs' sizes, and in their quotients by constants. A comparison
gives the outcome for the example, and leaves a *guard*, which a request must pass. Any other use,
such as `float(size)`, raises `Fixed`: that size must stay the example's.
"""

import collections
import contextlib
import itertools
import math
import numbers
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import torch

from tsfast.serving.nodes import Node, example_of, larger, smaller

Terms = dict[tuple[int, ...], int]  # a coefficient for each product of values, by their numbers
_PERIOD = 2**12 * 3**3 * 5**2 * 7 * 11 * 13  # a multiple of any likely divisor


class Fixed(Exception):
    """The code holds for only one value of a symbol. The argument is the `Symbols`."""


class Symbols:
    """Numbered values: the samples in a slice of the batch, the inputs' sizes, then quotients.

    Args:
        free: a value's number for each size that is free. Several may share one.
        is_for_batch: it only checks the model's code. Torch's own reads of a size then fix nothing.

    Attributes:
        guards: polynomials, each with its relation to zero: "==", "!=" or ">=".
        fixed: the numbers of the values for which `Fixed` was raised.
    """

    def __init__(
        self, sizes: Sequence[int], free: Sequence[int | None] = (), is_for_batch: bool = False
    ) -> None:
        self.is_for_batch = is_for_batch
        self.example, self.fixed = [*sizes], set[int]()
        self.free = sorted(set(filter(None, free)))
        self.quotients: list[tuple[Size, int]] = []
        self.known: dict[Any, Any] = {}  # results of arithmetic
        self.guards: dict[Any, tuple[Size, str]] = {}
        self.unequal: dict[Any, Size] = {}  # differences that needed no "!=" for the values
        self._values, self._relations = [1, *sizes], {"==", "!="}
        self.sizes: list[Any] = []
        for own, (size, number) in enumerate(itertools.zip_longest(sizes, free), 1):
            self.sizes.append(self.value(number) if number else size)
            self._add_guard(self.value(own) - self.sizes[-1], "==")

    def value(self, number: int) -> Any:
        return Size(self, {(number,): 1})

    def polynomial(self, terms: Terms) -> Any:
        terms = {key: factor for key, factor in terms.items() if factor}
        return Size(self, terms) if any(terms) else terms.get((), 0)

    def likely_sizes(self) -> list[tuple[int, ...]]:
        """Code may take other paths for one sample, or by whether a patch divides the length."""
        found = []
        for batch, number in itertools.product((self.example[0], 1), self.free):
            size, values = self.example[number - 1], [0, *self.example]
            for length in size, max(size - 3, 2), 1 << size.bit_length() - 1:
                values[number], values[1] = length, batch
                found.append(tuple(x.at(values) if type(x) is Size else x for x in self.sizes))
        return [*dict.fromkeys(found)]

    @contextlib.contextmanager
    def guarding(self, *relations: str) -> Iterator[None]:
        """For code whose path for unequal sizes is right for equal ones too, which needs no "!=".

        Without "==", sizes are equal only if their polynomials are.
        """
        outer, self._relations = self._relations, {*relations}
        try:
            yield
        finally:
            self._relations = outer

    def is_zero(self, x: "Size") -> bool:
        relation = "!=" if x.example else "=="
        if relation not in self._relations:
            self.unequal[x.key] = x
            return False
        if relation == "==" and len(self._changing(x)) == 1:
            self.fix(x)
        self._add_guard(x, relation)
        return not x.example

    def guard_layouts(self) -> None:
        """Where sizes coincide, torch may give a view in place of a copy, or the reverse."""
        for x in self.unequal.values():
            self._add_guard(x, "!=")

    def is_negative(self, x: "Size") -> bool:
        """tsfast's layers compare the batch size only to pick a kernel, which needs no guard."""
        caller: Any = sys._getframe()
        while caller.f_globals is globals():
            caller = caller.f_back
        is_ours = caller.f_globals["__name__"].startswith(("tsfast.ops", "tsfast.models"))
        if not (is_ours and self._changing(x) == [1]):
            self._add_guard(-1 - x if x.example < 0 else x, ">=")
        return x.example < 0

    def fix(self, x: "Size") -> NoReturn:
        """Fixes one size on which x depends: the last, as it is least likely to be the batch."""
        self.fixed.update(self._changing(x)[-1:] or range(len(self._values)))
        raise Fixed(self)

    def _changing(self, x: "Size") -> list[int]:
        """The sizes on which x depends, other than through a remainder."""

        def with_larger(number: int) -> int:
            values = [1, *self.example]
            values[number] += _PERIOD
            for dividend, divisor in self.quotients:
                values.append(dividend.at(values) // divisor)
            return x.at(values)

        return [n for n in range(1, 1 + len(self.example)) if with_larger(n) != x.example]

    def _add_guard(self, x: Any, relation: str) -> None:
        if type(x) is Size and not (relation == ">=" and is_never_negative(x)):
            self.guards[x.key, relation] = x, relation

    def as_data(self) -> dict[str, Any]:
        """For csrc/abi/sizes.h."""
        quotients = [[as_data(x), divisor] for x, divisor in self.quotients]
        guards = [[as_data(x), relation] for x, relation in self.guards.values()]
        return {"example": self.example, "quotients": quotients, "guards": guards}


def _remembered(method: Any) -> Any:
    """Caches its results, as the layers of a model repeat the same arithmetic."""

    def remembering(a: "Size", b: Any) -> Any:
        if type(b) not in (int, Size):
            return NotImplemented if isinstance(b, torch.Tensor) else method(a, b)
        key, known = (method, a.key, getattr(b, "key", b)), a.symbols.known
        return known[key] if key in known else known.setdefault(key, method(a, b))

    return remembering


class Size(torch.SymInt):
    """torch takes it wherever it takes a size. A result that is constant is an int."""

    __class__ = int  # type: ignore[assignment]  # for the `isinstance` in a model's code

    def __init__(self, symbols: Symbols, terms: Terms) -> None:
        self.symbols, self.terms, self.key = symbols, terms, frozenset(terms.items())
        self.example, self.node = self.at(symbols._values), Node(self)

    def at(self, values: Sequence[int]) -> int:
        return sum(x * math.prod(values[i] for i in key) for key, x in self.terms.items())

    def _terms_of(self, other: Any) -> Terms:
        if type(other) is Size:
            return other.terms
        return {(): int(other)} if isinstance(other, numbers.Integral) else self.symbols.fix(self)

    @_remembered
    def __add__(self, other: Any) -> Any:
        total = collections.Counter(self.terms)
        total.update(self._terms_of(other))
        return self.symbols.polynomial(total)

    @_remembered
    def __mul__(self, other: Any) -> Any:
        total: Terms = collections.defaultdict(int)
        for (a, x), (b, y) in itertools.product(self.terms.items(), self._terms_of(other).items()):
            total[tuple(sorted(a + b))] += x * y
        return self.symbols.polynomial(total)

    def __floordiv__(self, other: Any) -> Any:
        divisor = math.gcd(*self._terms_of(other).values())
        if type(other) is Size:
            quotient, rest = divided(self, other // divisor)
            return quotient // divisor if is_same(rest, 0) else self.symbols.fix(other)
        if other < 0:
            return -self // -other
        whole = self.symbols.polynomial({key: x // other for key, x in self.terms.items()})
        rest = self - whole * other
        return whole + rest._quotient(other) if type(rest) is Size else whole

    @_remembered
    def _quotient(self, divisor: int) -> Any:
        self.symbols.quotients.append((self, divisor))
        self.symbols._values.append(self.example // divisor)
        return self.symbols.value(len(self.symbols._values) - 1)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mod__(self, other: Any) -> Any:
        return self - self // other * other

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __eq__(self, other: Any) -> Any:
        if not isinstance(other, numbers.Real):
            return NotImplemented
        difference = self - other
        return self.symbols.is_zero(difference) if type(difference) is Size else not difference

    def __lt__(self, other: Any) -> Any:
        difference = self - other
        return self.symbols.is_negative(difference) if type(difference) is Size else difference < 0

    def __gt__(self, other: Any) -> Any:
        return -self < -other

    def __le__(self, other: Any) -> Any:
        return not self > other

    def __ge__(self, other: Any) -> Any:
        return not self < other

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        if sys._getframe(1).f_globals["__name__"].startswith("einops."):
            raise TypeError  # as for torch's own symbols, einops then does without its cache
        return self.symbols.fix(self) if "!=" in self.symbols._relations else hash(self.key)

    __radd__, __rmul__, __ne__ = __add__, __mul__, object.__ne__
    __sym_max__, __sym_min__ = larger, smaller


for _name in {*vars(torch.SymInt), "__format__"} - vars(Size).keys():
    if callable(getattr(torch.SymInt, _name)):
        setattr(Size, _name, lambda size, *_: size.symbols.fix(size))


def is_same(a: Any, b: Any) -> bool:
    """Whether they are equal at every size."""
    return getattr(a, "key", a) == getattr(b, "key", b) if type(a) is type(b) else False


def is_never_negative(x: Any) -> bool:
    """Whether that is certain without a new guard. A size is at least 1, a quotient at least 0."""
    if type(x) is not Size:
        return x >= 0
    symbols, rises = x.symbols, all(factor > 0 for key, factor in x.terms.items() if key)
    if x.terms.get((), 0) >= sys.maxsize // 2:  # as in a comparison with the end of `x[start:]`
        return True
    least = [1] * (1 + len(symbols.example)) + [0] * len(symbols.quotients)
    return (rises and x.at(least) >= 0) or (x.key, ">=") in symbols.guards


def divided(a: Any, b: Any) -> tuple[Any, Any]:
    """q and r with `a = q · b + r` at every size. r is the remainder only for the example."""
    quotient: Any = 0
    if type(a) is Size:
        terms = a._terms_of(b)
        top = max(terms, key=_degree_first)
        while type(a) is Size:
            key = max(a.terms, key=_degree_first)
            rest = collections.Counter(key) - collections.Counter(top)
            if rest.total() + len(top) != len(key) or a.terms[key] % terms[top]:
                break
            part = a.symbols.polynomial({tuple(rest.elements()): a.terms[key] // terms[top]})
            quotient, a = quotient + part, a - part * b
    part = example_of(a) // example_of(b)
    return quotient + part, a - part * b


def _degree_first(key: tuple[int, ...]) -> Any:
    return len(key), key[::-1]


def as_data(x: Any) -> Any:
    return [[factor, *key] for key, factor in x.terms.items()] if type(x) is Size else x


def upper_bound(a: Any, b: Any) -> Any:
    """At least the larger one at every size. No value of a polynomial is negative."""
    if type(excess := a - b) is not Size:
        return b + max(excess, 0)
    return b + excess.symbols.polynomial({key: max(x, 0) for key, x in excess.terms.items()})
