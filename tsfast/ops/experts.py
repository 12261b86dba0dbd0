"""A mixture of experts, and TFPS's layer around it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.host.capacity import check_trainable
from tsfast.host.private import in_autograd_function
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, parameters_of
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import primitive
from tsfast.ops.core.roles import Constant, Layout, Scratch, Seed
from tsfast.ops.core.transient import KeepsResults
from tsfast.ops.dropout import draw_seed
from tsfast.ops.feed_forward import ACTIVATIONS, worth_saving
from tsfast.ops.routing import WIDE, check_counts, subspace_route, topk_route
from tsfast.reference.dropout import seeded
from tsfast.reference.precision import in_float32

_TILE_ROWS = 32  # ROWS in kernels/triton/experts.py


def _definition(*inputs: Any) -> tuple[Tensor]:
    x, weights, *layers, experts, seed, hidden_seed, p, hidden_p, activation, _ = inputs
    hidden_drop = hidden_p and seeded(hidden_p, hidden_seed)
    options = [*layers, seeded(p, seed), ACTIVATIONS[activation], hidden_drop]
    return (reference.moe_mlp(x, weights, experts, *options),)


@primitive(_definition)
def _moe_mlp(
    x: Tensor, weights: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor,
    experts: Constant[Tensor], seed: Seed, hidden_seed: Seed, p: float, hidden_p: float,
    activation: int, save: Layout[bool],
) -> tuple[Tensor, Scratch, Scratch]:  # fmt: skip
    slots, (_, width, hidden) = experts.numel(), w2.shape
    y, rows = x.new_empty(x.shape[0], width), x.new_empty(slots, width)
    return y, rows, x.new_empty(slots if save else 0, hidden)


@primitive(_definition)
def _grouped_moe_mlp(
    x: Tensor, weights: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor,
    experts: Constant[Tensor], seed: Seed, hidden_seed: Seed, p: float, hidden_p: float,
    activation: int, save: Layout[bool],
) -> tuple[Tensor, Scratch, Scratch, Scratch, Scratch, Scratch]:  # fmt: skip
    """Triton only. It also saves the three parts of its dispatch plan (kernels/experts.py)."""
    slots, count = experts.numel(), w1.shape[0]
    options = seed, hidden_seed, p, hidden_p, activation, save
    y, rows, saved = _moe_mlp.allocate(x, weights, w1, b1, w2, b2, experts, *options)
    order, starts, tiles = map(experts.new_empty, (slots, count + 1, slots // _TILE_ROWS + count))
    return y, rows, saved, order, starts, tiles


@planned()
@in_float32
def moe_mlp(
    x: Tensor, weights: Tensor, experts: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor,
    p: float = 0.0, activation: str = "relu", hidden_p: float = 0.0,
) -> Tensor:  # fmt: skip
    """`y[t] = Σ_j weights[t, j] · dropout(MLP_e(x[t]), p)` with `e = experts[t, j]`.

    Takes x `[T, q]`, weights and experts `[T, k]` from any router, and the experts' layers:
    w1 `[E, hidden, q]`, b1 `[E, hidden]`, w2 `[E, q, hidden]` and b2 `[E, q]`. Between the layers
    are one of `activation_dropout`'s activations and a dropout of rate `hidden_p`. No token is
    dropped, and an idle expert gets a zero gradient.
    """
    checks.real("x", x, ["tokens", "width"])
    tokens, width = x.shape
    checks.real("weights", weights, [tokens, "k"], x)
    checks.integer("experts", experts, weights.shape, x)
    checks.real("w1", w1, ["experts", "hidden", width], x)
    count, hidden, _ = w1.shape
    checks.real("b1", b1, [count, hidden], x)
    checks.real("w2", w2, [count, "outputs", hidden], x)
    checks.real("b2", b2, [count, w2.shape[1]], x)
    checks.fraction("p", p)
    checks.fraction("hidden_p", hidden_p)
    checks.choice("activation", activation, ACTIVATIONS)
    if w1.numel() == 0 or w2.numel() == 0 or weights.shape[1] == 0:
        raise ValueError("w1, w2 and each token's weights must not be empty")
    backend = select(x)
    if backend == "reference":
        checks.index_range("experts", experts, count)  # the kernels check for themselves
        return reference.moe_mlp(x, weights, experts, w1, b1, w2, b2, p, activation, hidden_p)
    save = worth_saving(0 if width >= WIDE else experts.numel(), width, hidden)
    hidden_seed, seed = draw_seed(x, hidden_p), draw_seed(x, p)
    options = experts.long(), seed, hidden_seed, p, hidden_p, ACTIVATIONS.index(activation), save
    mixture = _moe_mlp if backend == "cpu" else _grouped_moe_mlp
    return mixture(backend, x, weights, w1, b1, w2, b2, *options)[0]


def _noise(z: Tensor, count: int) -> Tensor:
    return torch.randn(z.shape[0], count, device=z.device).to(z.dtype)


def _routed_mixture(
    run: Callable[..., Tensor], route: Callable[..., Any], x: Tensor, bases: Tensor,
    layers: tuple[Tensor, ...], k: int, eta: float, noisy: bool, p: float,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Returns the result, the affinities and the chosen experts."""
    z, count = x.reshape(-1, checks.features("x", x, len(bases))), len(layers[0])
    scores, weights, experts = route(z, bases, count, k, eta, _noise(z, count) if noisy else None)
    return run(z, weights, experts, *layers, p).reshape(x.shape), scores, experts


@planned(functools.partial(_routed_mixture, reference.moe_mlp, reference.subspace_route))
def _pattern_experts(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    return _routed_mixture(moe_mlp, subspace_route, *arguments)


def expert_parameters(dim: int, num_experts: int, hidden: int | None = None) -> int:
    hidden = hidden or 4 * dim
    return num_experts * (2 * dim * hidden + hidden + dim) + dim * dim


def _uniform(fan_in: int, *shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-(fan_in**-0.5), fan_in**-0.5))


class PatternExperts(Drops, KeepsResults):
    """`subspace_route`, then `moe_mlp`, on tokens `[..., dim]`. Only training adds routing noise.

    After a forward pass, `aux_loss` is the weighted clustering loss, `load` the number of tokens
    that each expert got, and `affinity` and `experts` what the router found.

    Args:
        hidden: by default `4 · dim`.
        alpha: the weight of the constraints on the bases; or a pair, for their unit norms and for
            the overlap of different experts' subspaces.
        beta: the weight of the KL term that sharpens the affinities.
        router: "linear" scores with a linear layer in place of subspaces, and has no loss.
    """

    results = ("affinity",)
    _lost_graph = False

    def __init__(
        self,
        dim: int,
        num_experts: int,
        top_k: int,
        hidden: int | None = None,
        dropout: float = 0.1,
        eta: float = 5,
        alpha: float | Sequence[float] = 1e-3,
        beta: float = 0.1,
        router: str = "subspace",
    ) -> None:
        super().__init__()
        hidden = 4 * dim if hidden is None else hidden
        checks.positive(dim=dim, hidden=hidden, top_k=top_k)
        check_counts(num_experts, top_k)
        checks.choice("router", router, ("subspace", "linear"))
        if router == "subspace" and num_experts > dim:
            raise ValueError(f"num_experts is {num_experts}, but dim {dim} has fewer subspaces")
        size = expert_parameters(dim, num_experts, hidden)
        check_trainable(f"PatternExperts with {num_experts} experts of width {dim}", size)
        self.dim, self.num_experts, self.top_k = dim, num_experts, top_k
        self.dropout, self.eta, self.beta = dropout, eta, beta
        self.alpha = checks.pair("alpha", alpha)
        self.router = nn.Linear(dim, num_experts) if router == "linear" else None
        if router == "subspace":
            self.bases = nn.Parameter(torch.randn(dim, dim - dim % num_experts) * dim**-0.5)
        self.w1, self.b1 = (
            _uniform(dim, num_experts, hidden, dim),
            _uniform(dim, num_experts, hidden),
        )
        self.w2 = _uniform(hidden, num_experts, dim, hidden)
        self.b2 = _uniform(hidden, num_experts, dim)
        self.affinity: Tensor | None = None
        self.experts: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        layers = parameters_of(self, "w1", "b1", "w2", "b2")
        p: Any = self.rate()
        if self.router is None and p is not None:
            options = self.top_k, self.eta, self.training, p
            y, scores, experts = _pattern_experts(x, self.bases, layers, *options)
        else:
            y, scores, experts = self._by_parts(x, layers, p)
        self.keep(affinity=scores, experts=experts)
        if self.training and not torch.compiler.is_compiling():
            self.__dict__["_lost_graph"] = in_autograd_function()
        return y

    def _by_parts(self, x: Tensor, layers: tuple[Tensor, ...], p: float | None) -> Any:
        run: Any = reference.moe_mlp if p is None else moe_mlp
        checks.features("x", x, self.dim)
        z = x.reshape(-1, self.dim)
        noise = _noise(z, self.num_experts) if self.training else None
        if self.router is None:
            scores, weights, experts = subspace_route(
                z, self.bases, self.num_experts, self.top_k, self.eta, noise
            )
        else:
            scores = self.router(z)
            shaken = scores if noise is None else scores + noise * F.softplus(scores)
            weights, experts = topk_route(shaken, self.top_k)
        y = run(z, weights, experts, *layers, self.drop if p is None else p)
        return y.reshape(x.shape), scores, experts

    @property
    def aux_loss(self) -> Tensor | None:
        """Computed when read, so that inference does not pay for it."""
        if self.affinity is None:
            return None
        if self.router is not None:
            return self.affinity.new_zeros(())
        if self._lost_graph and self.training and torch.is_grad_enabled():
            raise RuntimeError(
                "aux_loss would have no gradient, because the forward pass ran under reentrant "
                "checkpointing: pass use_reentrant=False, or return aux_loss from the "
                "checkpointed function"
            )
        return _clustering_loss(self.affinity, self.bases, *self.alpha, self.beta)

    @property
    def load(self) -> Tensor | None:
        if self.experts is None:
            return None
        chosen = self.experts.flatten()
        return chosen.new_zeros(self.num_experts).index_add_(0, chosen, torch.ones_like(chosen))

    def extra_repr(self) -> str:
        return f"{self.dim}, num_experts={self.num_experts}, top_k={self.top_k}"


@planned()
@in_float32
def _clustering_loss(s: Tensor, bases: Tensor, norms: float, overlap: float, beta: float) -> Tensor:
    sharp = s.detach().square() / s.detach().sum(0)
    sharp = sharp / sharp.sum(1, keepdim=True)
    divergence = (sharp * (sharp / s).log()).sum() / max(1, s.numel())
    gram = bases.T @ bases
    owner = torch.arange(len(gram), device=s.device) // (len(gram) // s.shape[1])
    between = gram * (owner[:, None] != owner)
    return beta * divergence + norms * (gram.diagonal() - 1).norm() + overlap * between.norm()
