"""The general layer of sparse experts, and how it reads a list of existing ones."""

import operator
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, fx, nn

from tsfast import reference
from tsfast.host.private import has_hooks
from tsfast.ops.core import checks
from tsfast.ops.core.children import is_unmodified, parameters_of, projected, rate_of
from tsfast.ops.experts import RoutedExperts, moe_mlp, stacked_weight
from tsfast.ops.routing import topk_route
from tsfast.reference.feed_forward import ACTIVATIONS
from tsfast.reference.precision import widen


class MixtureOfExperts(RoutedExperts):
    """A linear router that sends each token of `[..., dim]` to its `top_k` best experts.

    After a forward pass, `aux_loss` is the weighted load-balancing loss, `load` the number of
    tokens that each expert got, `affinity` the router's logits and `experts` its choices.

    Args:
        hidden: of each expert; by default `4 · dim`.
        gated: whether the experts have a gate matrix: SwiGLU with "silu", GeGLU with "gelu".
        bias: whether their two other matrices have biases.
        renormalize: whether a token's weights are the softmax over its chosen experts alone. If
            not, they are the chosen entries of the softmax over all experts.
        shared_expert: a module that takes every token, such as `FeedForward`. Its result is added.
        shared_gate: a module from `[T, dim]` to `[T, 1]`, whose sigmoid scales that result.
        dropout: on each expert's result, and `hidden_dropout` on its hidden layer.
        balance: the weight of `aux_loss`.

    Examples:
        >>> layer = ops.MixtureOfExperts(dim=32, num_experts=8, top_k=2, hidden=64)
        >>> loss = layer(torch.randn(4, 24, 32)).square().mean() + layer.aux_loss
    """

    def __init__(
        self, dim: int, num_experts: int, top_k: int, hidden: int | None = None,
        activation: str = "silu", gated: bool = True, bias: bool = False, renormalize: bool = True,
        shared_expert: nn.Module | None = None, shared_gate: nn.Module | None = None,
        dropout: float = 0.0, hidden_dropout: float = 0.0, balance: float = 0.01,
    ) -> None:  # fmt: skip
        hidden = 4 * dim if hidden is None else hidden
        super().__init__(dim, num_experts, top_k, hidden, dropout)
        checks.choice("activation", activation, tuple(ACTIVATIONS))
        if not isinstance(shared_expert, nn.Module) and (shared_expert or shared_gate):
            raise TypeError(f"shared_expert must be a module, got {shared_expert!r}")
        self.activation, self.renormalize, self.balance = activation, renormalize, balance
        self.router: nn.Module = nn.Linear(dim, num_experts, bias=False)
        self._add_experts(hidden, bias)
        self.w_gate = stacked_weight(dim, num_experts, hidden, dim) if gated else None
        self.hidden_drop = nn.Dropout(hidden_dropout)
        self.shared_expert, self.shared_gate = shared_expert, shared_gate

    @classmethod
    def from_modules(
        cls, router: nn.Module, experts: Iterable[nn.Module], top_k: int, **options: Any
    ) -> Self:
        """The layer that computes what these modules do. Build the optimizer afterwards.

        The router gives logits, and is kept. The experts' weights are copied. Each expert
        must be a plain or gated MLP of `nn.Linear` layers, perhaps with `nn.Dropout`; any other is
        refused. The options are `renormalize`, `shared_expert`, `shared_gate` and `balance`.
        """
        read = [_Expert(expert) for expert in experts]
        if not read or any(one.form() != read[0].form() for one in read):
            raise ValueError("experts must be MLPs of equal sizes and options, all frozen or none")
        (hidden, dim), first = read[0].weights["w1"].shape, read[0]
        with torch.device("meta"):
            layer = cls(dim, len(read), top_k, hidden, **first.options, **options)
        layer.router = router
        for name, weight in first.weights.items():
            if weight is not None:
                stacked = torch.stack([one.weights[name].detach() for one in read])
                weight = nn.Parameter(stacked, weight.requires_grad)
            setattr(layer, name, weight)
        layer.training = layer.drop.training = layer.hidden_drop.training = router.training
        return layer

    def forward(self, x: Tensor) -> Tensor:
        z = x.reshape(-1, checks.features("x", x, self.dim))
        logits = widen(projected(self.router, z))
        checks.real("the router's result", logits, [z.shape[0], self.num_experts])
        weights, experts = topk_route(logits, self.top_k)
        if not self.renormalize:
            weights = logits.softmax(1).gather(1, experts)
        *layers, w_gate = parameters_of(self, "w1", "b1", "w2", "b2", "w_gate")
        rate, hidden_rate = self.rate(), rate_of(self.hidden_drop)
        p: Any = self.drop if rate is None else rate
        hidden_p: Any = self.hidden_drop if hidden_rate is None else hidden_rate
        run: Any = reference.moe_mlp if callable(p) or callable(hidden_p) else moe_mlp
        y = run(z, weights.to(z.dtype), experts, *layers, p, self.activation, hidden_p, w_gate)
        if self.shared_expert is not None:
            common = self.shared_expert(z)
            y = y + (common if self.shared_gate is None else self.shared_gate(z).sigmoid() * common)
        self._keep_routing(logits, experts)
        return y.reshape(x.shape)

    @property
    def aux_loss(self) -> Tensor | None:
        """`balance · E · Σ_e f_e · P_e`, as in Switch Transformer, Mixtral and Time-MoE.

        f is the share of the tokens that chose an expert, and P its mean probability. At an even
        load the sum times E is `top_k`.
        """
        if self.affinity is None or (load := self.load) is None:
            return None
        self._check_graph()
        scale = self.balance * self.num_experts / max(1, len(self.affinity)) ** 2
        return scale * (self.affinity.softmax(1).sum(0) * load).sum()


class _Expert:
    """An expert's `weights` and `options`, read from its result back to its input."""

    def __init__(self, expert: nn.Module) -> None:
        self.expert = expert
        self.require(not any(map(has_hooks, expert.modules())), "it has a hook")
        try:
            self.traced = fx.Interpreter(fx.symbolic_trace(expert))
        except (fx.proxy.TraceError, RuntimeError, TypeError) as error:
            self.require(False, f"torch.fx cannot trace it ({error})")
        x, *steps, output = self.traced.graph.nodes
        for step in steps:  # each leads to the result, so none is missed on the way back
            self.require(len(step.users) == 1 and step.args, f"it uses `{step}` unexpectedly")
        p, node = self.dropout(output.args[0])
        w2, b2, node = self.linear(node)
        hidden_p, node = self.dropout(node)
        w_gate, gate_input = None, x
        if node.target in (operator.mul, torch.mul) and not node.kwargs:
            gate, node = sorted(node.args, key=lambda side: bool(self.layer(side, nn.Linear)))
            activation, gate = self.activation(gate)
            w_gate, gate_bias, gate_input = self.linear(gate)
            self.require(gate_bias is None, "its gate has a bias")
        else:
            activation, node = self.activation(node)
        w1, b1, up_input = self.linear(node)
        self.require(up_input is gate_input is x, "a first layer does not read its input")
        self.require(w2.shape == w1.shape[::-1], "its result is not as wide as its input")
        self.weights: Any = {"w1": w1, "b1": b1, "w2": w2, "b2": b2, "w_gate": w_gate}
        self.options: Any = {"activation": activation, "dropout": p, "hidden_dropout": hidden_p}

    def form(self) -> Any:
        parts = self.weights.values()
        return self.options, [None if x is None else (x.shape, x.requires_grad) for x in parts]

    def require(self, holds: Any, reason: str) -> None:
        if not holds:
            raise ValueError(
                f"{type(self.expert).__name__} is not a plain or gated MLP of two or three "
                f"nn.Linear layers: {reason}. Stack its weights yourself, into a "
                "MixtureOfExperts or for moe_mlp"
            )

    def layer(self, node: Any, kind: type) -> Any:
        calls = getattr(node, "op", None) == "call_module"
        found = self.expert.get_submodule(node.target) if calls else None
        return found if is_unmodified(found, kind) else None

    def dropout(self, node: Any) -> tuple[float, Any]:
        drop = self.layer(node, nn.Dropout)
        return (drop.p, node.args[0]) if drop else (0.0, node)

    def linear(self, node: Any) -> tuple[Tensor, Tensor | None, Any]:
        found = self.layer(node, nn.Linear)
        self.require(found, f"`{node}` stands where an nn.Linear should")
        return found.weight, found.bias, node.args[0]

    def activation(self, node: Any) -> tuple[str, Any]:
        """The name of the activation that a node computes, found by its values, and its input."""
        is_unary = isinstance(node, fx.Node) and len(node.all_input_nodes) == 1
        self.require(is_unary, f"`{node}` is not an activation")
        (source,), sizes = node.all_input_nodes, torch.logspace(-30, 30, 601, device="cpu")
        probe = torch.cat([sizes, -sizes])
        self.traced.env[source] = probe.clone()
        called = self.expert.get_submodule(node.target) if node.op == "call_module" else None
        has_weights = called is not None and called.state_dict()
        values = probe if has_weights else self.traced.run_node(node)
        # What passes for the identity may be a dropout in evaluation mode.
        names = [name for name, f in ACTIVATIONS.items() if f(probe).equal(values)]
        self.require(names and names != ["identity"], f"`{node}` is not a known activation")
        return names[0], source
