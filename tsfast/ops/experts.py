"""A mixture of experts, and TFPS's layer around it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.backends.precision import operand_dtype
from tsfast.host.capacity import check_trainable
from tsfast.host.private import in_autograd_function
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, parameters_of
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Constant, Layout, Scratch, Seed, primitive
from tsfast.ops.core.transient import KeepsResults
from tsfast.ops.dropout import draw_seed
from tsfast.ops.feed_forward import ACTIVATIONS, Activation
from tsfast.ops.routing import check_counts, plain_route, route, topk_route
from tsfast.reference.precision import in_float32, matmul_dtype, widen

_TILE_ROWS = 64  # ROWS in kernels/triton/mlp.py
_SAVED_WIDTHS = 8


@primitive(reference.moe_mlp)
def _moe_mlp(
    x: Tensor, weights: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None,
    w_gate: Tensor | None, experts: Constant[Tensor], seed: Seed, hidden_seed: Seed, p: float,
    hidden_p: float, activation: Activation, bfloat16: bool, save: Layout[int],
    dtype: Layout[torch.dtype],
) -> tuple[Tensor, Scratch, Scratch]:  # fmt: skip
    """Also returns the first layer of `save` slots per token, and the slots' order by expert."""
    tokens, slots, (count, width, hidden) = x.shape[0], experts.numel(), w2.shape
    saved = x.new_empty(tokens * save, hidden if w_gate is None else 2 * hidden, dtype=dtype)
    order = experts.new_empty(slots + count + 1 + slots // _TILE_ROWS + count)
    return x.new_empty(tokens, width, dtype=dtype), saved, order


@planned()
def moe_mlp(
    x: Tensor, weights: Tensor, experts: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor,
    b2: Tensor | None, p: float = 0.0, activation: str = "relu", hidden_p: float = 0.0,
    w_gate: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """`y[t] = Σ_j weights[t, j] · dropout(MLP_e(x[t]), p)` with `e = experts[t, j]`.

    Takes x `[T, q]`, weights and experts `[T, k]` from any router, and the experts' layers:
    w1 `[E, hidden, q]`, b1 `[E, hidden]`, w2 `[E, q, hidden]` and b2 `[E, q]`. Either bias may be
    None. The hidden layer is `activation(x·w1 + b1)`, or with w_gate `[E, hidden, q]` it is
    `activation(x·w_gate) ∘ (x·w1 + b1)`. A dropout of rate `hidden_p` follows it.

    No token is dropped, and an idle expert gets a zero gradient. On a CPU backward keeps the first
    layer for up to `8 · q` hidden units per token, or one expert's, whatever k is. It computes the
    rest again.

    Examples:
        >>> x, w2 = torch.randn(50, 32), torch.randn(8, 32, 64)
        >>> w1, w3 = torch.randn(2, 8, 64, 32)
        >>> weights, experts = ops.topk_route(torch.randn(50, 8), k=2)
        >>> ops.moe_mlp(x, weights, experts, w1, None, w2, None, activation="silu", w_gate=w3).shape
        torch.Size([50, 32])
    """
    checks.real("x", x, ["tokens", "width"])
    tokens, width = x.shape
    checks.real("weights", weights, [tokens, "k"], x)
    checks.integer("experts", experts, weights.shape, x)
    checks.real("w1", w1, ["experts", "hidden", width], x)
    count, hidden, _ = w1.shape
    checks.real("w2", w2, [count, "outputs", hidden], x)
    checks.optional("b1", b1, w1.shape[:2], x)
    checks.optional("b2", b2, w2.shape[:2], x)
    checks.optional("w_gate", w_gate, w1.shape, x)
    checks.fraction("p", p)
    checks.fraction("hidden_p", hidden_p)
    checks.choice("activation", activation, ACTIVATIONS)
    if w1.numel() == 0 or w2.numel() == 0 or weights.shape[1] == 0:
        raise ValueError("w1, w2 and each token's weights must not be empty")
    backend, layers = select(x), (w1, b1, w2, b2)
    if backend == "reference":
        checks.index_range("experts", experts, count)  # the kernels check for themselves
    fitting = max(1, _SAVED_WIDTHS * width // hidden)
    save = min(weights.shape[1], fitting) if backend == "cpu" and torch.is_grad_enabled() else 0
    hidden_seed, seed = draw_seed(x, hidden_p), draw_seed(x, p)
    kind, bfloat16 = ACTIVATIONS.index(activation), operand_dtype(x) is torch.bfloat16
    options = experts.long(), seed, hidden_seed, p, hidden_p, kind, bfloat16
    return _moe_mlp(backend, x, weights, *layers, w_gate, *options, save, matmul_dtype(x))[0]


def _linear_route(z: Tensor, router: nn.Module, count: int, k: int, eta: float, noise: Any) -> Any:
    """`route`, with a layer's scores in place of the affinities."""
    scores = router(z)
    return scores, *topk_route(scores if noise is None else scores + noise * F.softplus(scores), k)


def _routed_mixture(
    run: Callable[..., Tensor], choose: Callable[..., Any], x: Tensor, router: Any,
    layers: list[Tensor], k: int, eta: float, noisy: bool, p: Any,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """Returns the result, the affinities and the chosen experts."""
    count, _, width = layers[0].shape
    z = x.reshape(-1, checks.features("x", x, width))
    dtype = torch.promote_types(z.dtype, torch.float32)
    noise = torch.randn(z.shape[0], count, device=z.device).to(dtype) if noisy else None
    scores, weights, experts = choose(z, router, count, k, eta, noise)
    return run(z, weights.to(z.dtype), experts, *layers, p).reshape(x.shape), scores, experts


@planned(functools.partial(_routed_mixture, reference.moe_mlp, plain_route))
def _pattern_experts(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """One call plan for both ops, since small calls and those on a GPU are host-bound."""
    return _routed_mixture(moe_mlp, route, *arguments)


def expert_parameters(dim: int, num_experts: int, hidden: int | None = None) -> int:
    hidden = hidden or 4 * dim
    return num_experts * (2 * dim * hidden + hidden + dim) + dim * dim


def stacked_weight(fan_in: int, *shape: int) -> nn.Parameter:
    """Initialised as `nn.Linear` does it."""
    return nn.Parameter(torch.empty(shape).uniform_(-(fan_in**-0.5), fan_in**-0.5))


class RoutedExperts(Drops, KeepsResults):
    """What the layers of experts share: their stacked weights, and the last pass's routing."""

    results = ("affinity",)
    _lost_graph = False

    def __init__(self, dim: int, num_experts: int, top_k: int, hidden: int, dropout: float) -> None:
        super().__init__()
        checks.positive(dim=dim, hidden=hidden, top_k=top_k)
        check_counts(num_experts, top_k)
        size = expert_parameters(dim, num_experts, hidden)
        check_trainable(f"{type(self).__name__} with {num_experts} experts of width {dim}", size)
        self.dim, self.num_experts, self.top_k, self.dropout = dim, num_experts, top_k, dropout
        self.affinity: Tensor | None = None
        self.experts: Tensor | None = None

    def _add_experts(self, hidden: int, bias: bool) -> None:
        count, dim = self.num_experts, self.dim
        self.w1 = stacked_weight(dim, count, hidden, dim)
        self.b1 = stacked_weight(dim, count, hidden) if bias else None
        self.w2 = stacked_weight(hidden, count, dim, hidden)
        self.b2 = stacked_weight(hidden, count, dim) if bias else None

    def _keep_routing(self, affinity: Tensor, experts: Tensor) -> None:
        self.keep(affinity=affinity, experts=experts)
        if self.training and not torch.compiler.is_compiling():
            self.__dict__["_lost_graph"] = in_autograd_function()

    def _check_graph(self) -> None:
        if self._lost_graph and self.training and torch.is_grad_enabled():
            raise RuntimeError(
                "aux_loss would have no gradient, because the forward pass ran under reentrant "
                "checkpointing: pass use_reentrant=False, or return aux_loss from the "
                "checkpointed function"
            )

    @property
    def load(self) -> Tensor | None:
        """The number of tokens that each expert got in the last forward pass."""
        if self.experts is None:
            return None
        chosen = self.experts.flatten()
        return chosen.new_zeros(self.num_experts).index_add_(0, chosen, torch.ones_like(chosen))

    def extra_repr(self) -> str:
        return f"{self.dim}, num_experts={self.num_experts}, top_k={self.top_k}"


class PatternExperts(RoutedExperts):
    """`subspace_route`, then `moe_mlp`, on tokens `[..., dim]`. Only training adds routing noise.

    After a forward pass, `aux_loss` is the weighted clustering loss, `load` the number of tokens
    that each expert got, and `affinity` and `experts` what the router found.

    Args:
        hidden: by default `4 · dim`.
        alpha: the weight of the constraints on the bases; or a pair, for their unit norms and for
            the overlap of different experts' subspaces.
        beta: the weight of the KL term that sharpens the affinities.
        router: "linear" scores with a linear layer in place of subspaces, and has no loss.

    Examples:
        >>> layer = ops.PatternExperts(dim=32, num_experts=4, top_k=2)
        >>> loss = layer(torch.randn(8, 12, 32)).square().mean() + layer.aux_loss
    """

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
        hidden = 4 * dim if hidden is None else hidden
        super().__init__(dim, num_experts, top_k, hidden, dropout)
        checks.choice("router", router, ("subspace", "linear"))
        if router == "subspace" and num_experts > dim:
            raise ValueError(f"num_experts is {num_experts}, but dim {dim} has fewer subspaces")
        self.eta, self.alpha, self.beta = eta, checks.pair("alpha", alpha), beta
        self.router = nn.Linear(dim, num_experts) if router == "linear" else None
        if router == "subspace":
            self.bases = nn.Parameter(torch.randn(dim, dim - dim % num_experts) * dim**-0.5)
        self._add_experts(hidden, bias=True)

    def forward(self, x: Tensor) -> Tensor:
        p, layers = self.rate(), parameters_of(self, "w1", "b1", "w2", "b2")
        options = layers, self.top_k, self.eta, self.training, self.drop if p is None else p
        run = reference.moe_mlp if p is None else moe_mlp  # kernels cannot call a module
        if self.router is not None:
            y, scores, experts = _routed_mixture(run, _linear_route, x, self.router, *options)
        elif p is None:
            y, scores, experts = _routed_mixture(run, route, x, self.bases, *options)
        else:
            y, scores, experts = _pattern_experts(x, self.bases, *options)
        self._keep_routing(scores, experts)
        return y

    @property
    def aux_loss(self) -> Tensor | None:
        """Computed when read, so that inference does not pay for it."""
        if self.affinity is None:
            return None
        if self.router is not None:
            return self.affinity.new_zeros(())
        self._check_graph()
        return _clustering_loss(self.affinity, widen(self.bases), *self.alpha, self.beta)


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
