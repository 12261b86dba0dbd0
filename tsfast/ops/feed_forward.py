"""The two-layer MLP: Linear, activation, dropout, Linear. It may be gated."""

from typing import Annotated, Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import native, select
from tsfast.backends.precision import operand_dtype
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, fusable, weights_of
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned, shared
from tsfast.ops.core.primitive import Bias, Layout, Scratch, Seed, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.ops.linear import along_middle, dense_linear, place_in_memory
from tsfast.ops.transpose import dense
from tsfast.reference.feed_forward import ACTIVATIONS as _FUNCTIONS
from tsfast.reference.feed_forward import gated_activation as plain_gated_activation
from tsfast.reference.precision import matmul_dtype, promoted, widen

ACTIVATIONS = tuple(_FUNCTIONS)
Activation = Annotated[int, ACTIVATIONS]
BLOCK_ROWS = 64  # kBlockRows in csrc/ops/row_block.h

# Beyond these the weights leave L2 or the lanes stay empty, and the BLAS is the faster.
_MOST_FUSED_WEIGHTS = 1 << 18
_FEWEST_FUSED_ROWS = 8
_MOST_FLOAT32_WEIGHTS = 1 << 15  # for one kernel in float32, against matmuls in bfloat16
_WIDEST_ON_A_GPU = 64  # a wider layer is bound by arithmetic, where cuBLAS is the faster
# A hidden layer is saved only where it is expensive to compute again and cheap to hold.
_NARROWEST_SAVED_INPUT, _MOST_SAVED_VALUES = 48, 1 << 24


def is_one_kernel(rows: int, weights: int, on_cpu: bool) -> bool:
    return weights <= _MOST_FUSED_WEIGHTS and rows >= (_FEWEST_FUSED_ROWS if on_cpu else 1)


def _is_fused(x: Tensor, w1: Tensor, w2: Tensor, gated: bool, on_cpu: bool) -> bool:
    rows, weights = x.numel() // x.shape[-1], (1 + gated) * w1.numel() + w2.numel()
    if not (w2.numel() and is_one_kernel(rows, weights, on_cpu)):
        return False
    if not on_cpu:
        return not gated and max(x.shape[-1], len(w2)) <= _WIDEST_ON_A_GPU
    has_dots = native.OUTRUNS_BLAS and matmul_dtype(x) is torch.bfloat16
    return has_dots or weights <= _MOST_FLOAT32_WEIGHTS or operand_dtype(x) is torch.float32


def _definition(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, activation: str, p: Any
) -> Tensor:
    w_gate = None
    if len(w1) > w2.shape[1]:
        w_gate, w1, b1 = w1[::2], w1[1::2], b1 if b1 is None else b1[1::2]
    return reference.feed_forward(x, w1, b1, w2, b2, activation, p, 1, w_gate)


@primitive(_definition)
def _feed_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Bias[Tensor | None], seed: Seed,
    activation: Activation, p: float, save: Layout[bool], dtype: Layout[torch.dtype],
) -> tuple[Tensor, Scratch]:  # fmt: skip
    """x is `[outer, width, inner]`. For Triton, inner is one.

    In C++, w1 and b1 may hold a gate's rows interleaved with their own. The gate's bias is zero.
    """
    outer, _, inner = x.shape
    blocks = (outer * inner + BLOCK_ROWS - 1) // BLOCK_ROWS if save else 0
    y = x.new_empty(outer, w2.shape[0], inner, dtype=dtype)
    return y, y.new_empty(blocks, w1.shape[0], BLOCK_ROWS)


@primitive(reference.activation_dropout)
def _activation_dropout(x: Tensor, seed: Seed, activation: Activation, p: float) -> Tensor:
    return dense_like(x)


@planned(reference.activation_dropout)
def activation_dropout(x: Tensor, activation: str = "gelu", p: float = 0.0) -> Tensor:
    """`dropout(activation(x), p)` in one pass.

    The activations are torch's with their defaults: "relu", "gelu" (exact), "gelu_tanh", "silu",
    "tanh", "sigmoid", "leaky_relu", "elu" and "identity".
    """
    checks.real("x", x)
    checks.choice("activation", activation, ACTIVATIONS)
    checks.fraction("p", p)
    return _activation_dropout(select(x), x, draw_seed(x, p), ACTIVATIONS.index(activation), p)


@primitive(plain_gated_activation)
def _gated_activation(
    gate: Tensor, up: Tensor, seed: Seed, activation: Activation, p: float
) -> Tensor:
    return dense_like(up, promoted(gate, up))


def _interleaved(gate: Tensor | None, up: Tensor) -> Tensor:
    return torch.stack(widen([torch.zeros_like(up) if gate is None else gate, up]), 1).flatten(0, 1)


@planned(reference.feed_forward)
def feed_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None,
    activation: str = "gelu", p: float = 0.0, axis: int = -1, w_gate: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """`linear(dropout(activation(linear(x, w1, b1)), p), w2, b2)` along one axis of x.

    Takes x `[..., I]`, w1 `[hidden, I]`, b1 `[hidden]`, w2 `[O, hidden]` and b2 `[O]`. With w_gate
    `[hidden, I]` the hidden layer is `activation(linear(x, w_gate)) ∘ linear(x, w1, b1)`, which is
    SwiGLU for "silu" and GeGLU for "gelu".

    On a CPU, a narrow layer is one kernel whose hidden values stay in cache. A transposed x is then
    not copied, and the result has the same layout. On a GPU, the first matmul applies the
    activation. Wide layers, and gated ones on a GPU, are matmuls with one kernel between them.

    Examples:
        >>> x, w2, (w1, w3) = torch.randn(8, 12, 32), torch.randn(32, 64), torch.randn(2, 64, 32)
        >>> ops.feed_forward(x, w1, None, w2, None, activation="silu", w_gate=w3).shape
        torch.Size([8, 12, 32])
    """
    if axis != -1:
        checks.real("x", x)
        checks.choice("axis", axis, range(-x.dim(), x.dim()))
        y = feed_forward(x.movedim(axis, -1), w1, b1, w2, b2, activation, p, -1, w_gate)
        return y.movedim(-1, axis)
    checks.features("x", x)
    checks.real("w1", w1, ["hidden", x.shape[-1]], x)
    hidden, width = w1.shape
    checks.real("w2", w2, ["outputs", hidden], x)
    checks.optional("b1", b1, [hidden], x)
    checks.optional("b2", b2, w2.shape[:1], x)
    checks.optional("w_gate", w_gate, w1.shape, x)
    checks.choice("activation", activation, ACTIVATIONS)
    checks.fraction("p", p)
    backend = select(x)
    if backend == "reference":
        return reference.feed_forward(x, w1, b1, w2, b2, activation, p, -1, w_gate)
    kind = ACTIVATIONS.index(activation)
    if not _is_fused(x, w1, w2, w_gate is not None, backend == "cpu"):
        x = x if w_gate is None else shared(x)
        units = dense_linear(x, w1, b1)
        if w_gate is not None:
            units = _gated_activation(
                backend, dense_linear(x, w_gate), units, draw_seed(x, p), kind, p
            )
        elif activation == "relu" and not p:  # it saves its result, as the next matmul does
            units = units.relu()
        else:
            units = activation_dropout(units, activation, p)
        return dense_linear(units, w2, b2)
    if w_gate is not None:
        w1, b1 = _interleaved(w_gate, w1), b1 if b1 is None else _interleaved(None, b1)
    if (place := place_in_memory(x) if backend == "cpu" else None) is None:
        x, place = dense(x), x.dim() - 1
    repays = width >= _NARROWEST_SAVED_INPUT and x.numel() // width * len(w1) <= _MOST_SAVED_VALUES
    save = bool(backend == "cpu" and torch.is_grad_enabled() and repays)
    options = draw_seed(x, p), kind, p, save, matmul_dtype(x)
    return along_middle(x, place, lambda x: _feed_forward(backend, x, w1, b1, w2, b2, *options)[0])


@fusable
class FeedForward(Drops):
    """`down(drop(activation(up(x))))`, by `feed_forward` while those children are unmodified.

    Examples:
        >>> ops.FeedForward(dim=16, hidden=64, dropout=0.1)(torch.randn(8, 12, 16)).shape
        torch.Size([8, 12, 16])
    """

    def __init__(
        self,
        dim: int,
        hidden: int,
        out_dim: int | None = None,
        activation: str = "gelu",
        dropout: float = 0.0,
        bias: bool = True,
    ) -> None:
        super().__init__()
        out_dim = dim if out_dim is None else out_dim
        checks.positive(dim=dim, hidden=hidden, out_dim=out_dim)
        checks.choice("activation", activation, ACTIVATIONS)
        self.up, self.down = nn.Linear(dim, hidden, bias), nn.Linear(hidden, out_dim, bias)
        self.activation, self.dropout = activation, dropout

    def forward(self, x: Tensor) -> Tensor:
        if fused := self.fused():
            return feed_forward(x, *fused)
        if (p := self.rate()) is None:
            return self.down(self.drop(activation_dropout(self.up(x), self.activation)))
        return self.down(activation_dropout(self.up(x), self.activation, p))

    def fused(self) -> tuple[Any, ...] | None:
        """What `feed_forward` takes after x, or None unless every child is unmodified."""
        own = self._modules
        up, down, p = weights_of(own["up"]), weights_of(own["down"]), self.rate()
        return None if up is None or down is None or p is None else (*up, *down, self.activation, p)
