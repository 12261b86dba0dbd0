"""What each pass of a loop over experts does, and the one call that all of them add up to."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.host.private import storage_key
from tsfast.ops.core.opaque import opaque
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.rewrite.blocks.swap import Unfit

Take = Callable[[Tensor], Tensor]
_MLP = re.compile(r"linear (\w+) (dropout )?linear( dropout)?")


@dataclasses.dataclass(frozen=True, eq=False)
class Picked:
    """`take(source)`, after these steps and times this gate."""

    source: Tensor
    take: Take
    steps: tuple[tuple[str, Any], ...] = ()
    gate: "Picked | None" = None
    added_to: "Picked | None" = None

    def viewed(self, view: Take, result: Tensor) -> "Picked":
        if result.dtype is not torch.float32:
            raise Unfit("its loop does not stay in float32")
        if self.steps:  # a view that moved values would not fit where they are stored
            return self
        return dataclasses.replace(self, take=lambda x: view(self.take(x)).contiguous())

    def through(self, name: str, args: Any, kwargs: Any, drops: bool) -> tuple[Tensor, "Picked"]:
        x: Tensor = args[0]
        detail: Any = None
        if name == "linear":
            detail = (*args[1:], *kwargs.values(), None)[:2]
            x = x.new_empty(*x.shape[:-1], len(detail[0]))
        elif name == "dropout" and "training" in kwargs:
            detail = kwargs["p"] * (kwargs["training"] and drops)
        elif name == "gelu" and "tanh" in (*args[1:], *kwargs.values()):
            name = "gelu_tanh"
        if self.added_to or (self.gate and name != "dropout"):
            raise Unfit(f"its loop calls `{name}` after the gate")
        is_in_place = name != "linear" and (kwargs.get("inplace") or True in args[1:2])
        result = x if is_in_place else x.view_as(x)
        return result, dataclasses.replace(self, steps=(*self.steps, (name, detail)))

    @staticmethod
    def combined(name: str, args: Any, picks: list["Picked"]) -> tuple[Tensor, "Picked"]:
        """An expert's result times its gate, or added to rows of the output."""
        (y, result), (x, other) = sorted(
            zip(args, picks, strict=True), key=lambda x: not x[1].steps
        )
        if result.steps and not other.steps and not result.added_to:
            is_column = (
                x.shape[-2:] == (*y.shape[-2:-1], 1) and x.numel() * y.shape[-1] == y.numel()
            )
            if name in ("mul", "imul") and not result.gate and is_column:
                return y.view_as(y), dataclasses.replace(result, gate=other)
            if name in ("add", "iadd") and x.numel() == y.numel():
                return x.view_as(x), dataclasses.replace(result, added_to=other)
        raise Unfit(f"its loop calls `{name}` on an expert's tokens")


class _Stack(torch.autograd.Function):
    """An expert that the loop would have skipped gets no gradient, so an optimizer skips it too."""

    @staticmethod
    def forward(ctx: Any, experts: Tensor, *weights: Tensor) -> Tensor:
        ctx.save_for_backward(experts)
        return torch.stack(weights)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        counts = ctx.saved_tensors[0].flatten().bincount(minlength=len(grad)).tolist()
        return None, *(part if count else None for part, count in zip(grad, counts, strict=True))


@opaque
def mixture_of(
    x: Tensor, gates: Tensor, experts: Tensor, layers: list[list[Any]], skips_idle: bool,
    options: tuple[float, str, float],
) -> Tensor:  # fmt: skip
    """`moe_mlp` of experts whose w1, b1, w2 and b2 are each in a list."""

    def stacked(parts: list[Any], above: list[Any]) -> Tensor:
        if parts[0] is None:
            return x.new_zeros(len(parts), len(above[0]))
        skips = skips_idle and torch.is_grad_enabled() and not torch.compiler.is_compiling()
        return _Stack.apply(experts, *parts) if skips else torch.stack(parts)

    w1, b1, w2, b2 = (stacked(parts, layers[i // 2 * 2]) for i, parts in enumerate(layers))
    return ops.moe_mlp(x, gates, experts, w1, b1, w2, b2, *options)


def _same(found: list[Any], what: str) -> Any:
    if any(x != found[0] for x in found):
        raise Unfit(f"its experts differ in {what}")
    return found[0]


def _geometry(x: Tensor) -> Any:
    return storage_key(x), x.shape, x.stride(), x.storage_offset()


class Shares:
    """Collects the passes of a loop that follows the routing `made_up`, of `[tokens, k]`."""

    def __init__(
        self,
        experts: nn.ModuleList,
        indices: Tensor,
        tokens: int,
        k: int,
        wholes: dict[int, Tensor],
    ) -> None:
        self.indices, self.count, self._wholes = indices, len(experts), wholes
        self.size = tokens, k
        self.numbers = torch.arange(tokens, device=indices.device)
        self.made_up = (self.numbers[:, None] + torch.arange(k, device=indices.device)) % self.count
        self.gates_are_positive = False  # whether the loop leaves out the others
        self._owners = {id(w): e for e, expert in enumerate(experts) for w in expert.parameters()}
        self._served = torch.zeros_like(self.made_up)
        self._layers: dict[int, tuple[Any, ...]] = {}
        self._gates: dict[int, Tensor | None] = {}
        self._forms: list[Any] = []
        self._x = indices

    def add(self, picked: Picked, target: Tensor, take: Take, adds: bool) -> bool:
        """Notes a result that goes to `take(target)`. Returns whether the loop is now complete."""
        shape = _MLP.fullmatch(" ".join(name for name, _ in picked.steps))
        if not shape or shape[1] not in ACTIVATIONS:
            raise Unfit("its experts are not two linear layers with a usual activation")
        details = [detail for _, detail in picked.steps]
        layers = (*details[0], *details[3 if shape[2] else 2])
        expert = self._owners.get(id(layers[0]), -1)
        tokens = self._tokens(picked.source, picked.take)
        rows, slots = (self.made_up[tokens] == expert).nonzero(as_tuple=True)
        places = [self._tokens(target, take)]
        if old := picked.added_to:
            _same([_geometry(old.source), _geometry(target)], "where their results go")
            places.append(self._tokens(old.source, old.take))
        if len(rows) != len(tokens) or not all(torch.equal(x, tokens) for x in places):
            raise Unfit("its loop does not give each expert the tokens that chose it")
        if not adds and self.made_up.shape[1] > 1:
            raise Unfit("one expert's result overwrites another's")
        options = details[-1] if shape[3] else 0.0, shape[1], details[2] if shape[2] else 0.0
        sizes = [None if x is None else x.shape for x in layers]
        gate_form, self._gates[expert] = self._gate(picked.gate, tokens, slots, expert)
        self._forms.append((options, gate_form, sizes, _geometry(picked.source), adds))
        earlier = self._layers.setdefault(expert, layers)
        _same([[*map(id, earlier)], [*map(id, layers)]], "their weights from one pass to the next")
        self._x = picked.source
        self._served.index_put_((tokens, slots), torch.ones_like(tokens), accumulate=True)
        return bool((self._served == 1).all())

    def _tokens(self, whole: Tensor, take: Take) -> Tensor:
        """Which rows of a tensor with one row for each token are taken."""
        width = whole.shape[-1]
        if whole.numel() != len(self.numbers) * width or whole.dtype is not torch.float32:
            raise Unfit("its loop selects from something other than float32 tokens")
        taken = take(self.numbers.view(*whole.shape[:-1], 1).expand(whole.shape))
        if taken.shape[-1] != width:
            raise Unfit("its loop selects a part of each token")
        return taken[..., 0].flatten()

    def _gate(self, gate: Picked | None, tokens: Tensor, slots: Tensor, expert: int) -> Any:
        """How the tensor of gates is laid out, and that tensor."""
        if gate is None:
            return ("none", 0), None
        source = gate.source
        whole = self._wholes.get(storage_key(source), source)
        positions = torch.empty_like(whole, dtype=torch.int64)
        if positions.stride() != whole.stride() or whole.storage_offset():
            raise Unfit("its gates are a part of a larger tensor")
        positions.copy_(torch.arange(whole.numel(), device=whole.device).view(whole.shape))
        view = positions.as_strided(source.shape, source.stride(), source.storage_offset())
        taken, width = gate.take(view).flatten(), whole.numel() // len(self.numbers)
        forms: dict[str, tuple[int, Any, int]] = {
            "by slot": (self.made_up.shape[1], slots, id(whole)),
            "by expert": (self.count, expert, id(whole)),
            "one each": (1, 0, 0),
        }
        for name, (columns, column, identity) in forms.items():
            if width == columns and torch.equal(taken, tokens * columns + column):
                return (name, identity), whole
        raise Unfit("its loop uses gates that are not those of the expert's tokens")

    def mixture(self, skips_idle: bool) -> Tensor:
        """Makes the real calls, which a capture sees."""
        tokens, k = self.size
        gate_forms = {form[1] for form in self._forms}
        is_each = all(name != "none" for name, _ in gate_forms) and len(gate_forms) > 1
        options = _same([form[:1] + form[2:] for form in self._forms], "their layers or inputs")[0]
        form = "one each" if is_each and k == 1 else _same([*gate_forms], "their gates")[0]
        x, experts = self._x.reshape(tokens, -1), self.indices.reshape(tokens, k).long()
        given: list[Any] = [self._gates[e] for e in range(self.count)]
        if form == "none":
            gates = x.new_ones(tokens, k)
        elif form == "one each":
            gates = torch.stack([part.reshape(tokens) for part in given], 1)
        else:
            gates = given[0].reshape(tokens, -1)
        if form in ("by expert", "one each"):
            gates = gates.gather(1, experts)
        gates = gates.relu() if self.gates_are_positive else gates
        layers = [[self._layers[e][i] for e in range(self.count)] for i in range(4)]
        return mixture_of(x, gates, experts, layers, skips_idle, options)
