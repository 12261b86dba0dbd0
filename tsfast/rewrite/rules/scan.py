"""Mamba's selective scan, written as a loop over the steps.

    h = exp(delta[t] · A) · h + delta[t] · u[t] · B[t]
    y[t] = Σ_n h · C[t]

Each step is read by factors.py, with the labels b (batch), t (time), d (channel) and n (state).
A factor's labels say which of the op's arguments it belongs to.
"""

import contextlib
import functools
import itertools
import operator
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import op
from tsfast.rewrite.patterns import Match, reading, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.expansion import aligned
from tsfast.rewrite.rules.factors import Factor, Labels, Step, labelled

_FEWEST_STEPS, _MOST_VIEWS = 3, 4
Product = list[Factor]


class System(NamedTuple):
    """The factors of each argument, and of what is added to each step's result."""

    u: Product
    delta: Product
    A: Product
    B: Product
    C: Product
    added: Product


def _split(factors: Product, first: str, second: str) -> tuple[Product, Product]:
    others = [x for x in factors if not x.lies_in(first)]
    if not all(x.lies_in(second) for x in others):
        raise ValueError("a factor belongs to no argument")
    return [x for x in factors if x.lies_in(first)], others


def _is_zero(x: Factor) -> bool:
    zero = nodes.first(x.value) if op(x.value) == "tensor" else x.value
    return not x.functions and (op(zero) in ("zeros", "new_zeros", "zeros_like") or zero == 0)


def _states_in(factors: Product) -> Product:
    sums = [x for x in factors if op(x.value) in ("add", "addcmul") and not x.functions]
    return [x for x in sums if {"d", "n"} <= {*x.labels}]


def _without(factors: Product, others: Product) -> Product:
    rest = list(factors)
    for x in others:
        rest.remove(x)
    return rest


def _read_step(step: Step, y: Factor, previous: Factor | None) -> tuple[System, Factor]:
    """The step's system, and its new state. Raises `ValueError` if it computes something else."""
    terms = step.terms(y)
    (readout,) = [term for term in terms if _states_in(term)]
    (state,) = _states_in(readout)
    added = [x for term in terms if term is not readout for x in term]
    c = _without(readout, [state])

    terms = step.terms(state)
    is_previous = _is_zero if previous is None else previous.__eq__
    (kept,) = [term for term in terms if any(map(is_previous, term))]
    (drive,) = [term for term in terms if term is not kept]
    (old_state,) = filter(is_previous, kept)
    (decay,) = _without(kept, [old_state])
    if not all(x.lies_in("btn") for x in c) or not all(x.lies_in("btd") for x in added):
        raise ValueError("its readout has other axes")
    if not decay.functions or decay.functions[-1].call.__name__ != "exp":
        raise ValueError("its decay is no exponential")
    a, delta = _split(step.product(decay._replace(functions=decay.functions[:-1])), "dn", "btd")
    u, b = _split(_without(drive, delta), "btd", "btn")
    return System(u, delta, a, b, c, added), state


def _read_loop(y: Factor, length: int) -> System:
    system, state = _read_step(Step(0, length), y, None)
    for number in range(1, length):
        found, state = _read_step(Step(number, length), y, state)
        if found != system:
            raise ValueError("its steps differ")
    seen = {label for product in system for x in product for label in x.labels}
    if not seen >= {*y.labels, "n"} - {None}:
        raise ValueError("one of its axes is only an expansion")
    return system


def _stacked_steps(node: Any) -> int:
    """The length of a list that was stacked just before this node, or 0."""
    for _ in range(_MOST_VIEWS):
        if given := nodes.arguments(node, "stack", "cat"):
            return len(given["tensors"]) if isinstance(given["tensors"], list | tuple) else 0
        larger = [x for x in node.all_input_nodes if nodes.is_tensor(x)]
        if not larger:
            break
        node = max(larger, key=nodes.count)
    return 0


def read(node: Node) -> tuple[System, Labels] | None:
    length = _stacked_steps(node) if nodes.rank(node) == 3 and op(node) != "mul" else 0
    for labels in itertools.permutations("btd") if length >= _FEWEST_STEPS else ():
        if str(nodes.shape(node)[labels.index("t")]) == str(length):
            with contextlib.suppress(ValueError):
                return _read_loop(labelled(node, labels), length), labels
    return None


def _computed(x: Factor) -> Factor:
    value = x.value.float() if isinstance(x.value, Tensor) else x.value
    for call, args, kwargs in x.functions:
        value = call(value, *args, **kwargs)
    return Factor(value, x.labels)


def _aligned(x: Factor, letters: str) -> Any:
    if not x.labels:
        return x.value
    value = x.value.squeeze([i for i, label in enumerate(x.labels) if not label])
    return aligned(value, "".join(filter(None, x.labels)), letters)


def scan(system: System, labels: Labels) -> Tensor:
    products = [[*map(_computed, product)] for product in system]
    tensors = [x for product in products for x in product if x.labels]
    sizes = {a: n for x in tensors for a, n in zip(x.labels, x.value.shape, strict=True)}

    def multiplied(product: Product, letters: str) -> Tensor:
        factors = [_aligned(x, letters) for x in product]
        if not any(x.labels for x in product):
            factors.append(tensors[0].value.new_ones(()))
        return functools.reduce(operator.mul, factors).expand([sizes.get(a, 1) for a in letters])

    y = ops.selective_scan(*map(multiplied, products, ("btd", "btd", "dn", "btn", "btn")))
    y = y + multiplied(products[-1], "btd") if system.added else y
    return y.permute(["btd".index(str(label)) for label in labels])


class SelectiveScan(Rule):
    kind = "selective scan"
    pattern = reading(read, [var.system, var.labels])
    needs_check = False  # random values of A would make the states overflow

    def replacement(self, m: Match) -> Call:
        return Call(scan, m.system, m.labels)
