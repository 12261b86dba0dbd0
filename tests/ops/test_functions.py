"""The vector functions of csrc/simd/math.h over the whole float32 range, beside torch's."""

import pytest
import torch
from torch import nn

import tsfast
from tsfast import ops, reference
from tsfast.ops.formula import formula
from tsfast.reference.formula import FUNCTIONS

TINIEST = 2.0**-149
# Where a result is a difference of numbers near one, torch's too has an absolute error.
NEAR_ONE = 1e-6


def every_size():
    """Each exponent with several mantissas, the stretch where functions saturate, and specials."""
    mantissas = torch.cat([torch.tensor([0, 1, 2**23 - 1]), torch.randint(2**23, (13,))])
    bits = (torch.arange(255)[:, None] << 23 | mantissas).flatten().int()
    specials = torch.tensor([torch.inf, torch.nan])
    sizes = torch.cat([bits.view(torch.float32), torch.linspace(0, 110, 4001), specials])
    return torch.cat([sizes, -sizes])


def with_derivative(function, x):
    x = x.detach().requires_grad_()
    y = function(x)
    return y.detach(), torch.autograd.grad(y, x, torch.ones_like(y))[0]


def assert_near(x, actual, expected, rtol=1e-6, atol=2 * TINIEST):
    expected = expected.float()
    same = (actual == expected) | (actual.isnan() & expected.isnan())
    near = (actual - expected).abs() <= atol + rtol * expected.abs()
    wrong = ~(same | (near & expected.isfinite()))
    assert not wrong.any(), (x[wrong][:5], actual[wrong][:5], expected[wrong][:5])


def by_kernel(name):
    def run(x):
        y = formula([x], ((name, 0, 0),))
        assert "formula" in y.grad_fn.name()
        return y

    return run


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_at_every_size(isa, name):
    x = every_size()
    value, derivative = with_derivative(by_kernel(name), x)
    exact_value, exact_derivative = with_derivative(FUNCTIONS[name], x.double())
    atol = {
        "gelu": 3e-7 * x.abs().clamp(max=6),  # 1 + erf, and 1 + tanh, cancel in torch
        "gelu_tanh": 3e-7 * x.abs().clamp(max=6),
        "silu": 110 * TINIEST,  # x times a subnormal
    }
    assert_near(x, value, exact_value, atol=atol.get(name, 0) + 2 * TINIEST)
    if name == "acos":  # 1 - x² cancels
        exact_derivative = with_derivative(torch.acos, x)[1]
        x, derivative, exact_derivative = (
            part[(x.abs() - 1).abs() > 0.1] for part in (x, derivative, exact_derivative)
        )
    if name == "elu":  # at NaN, torch's vector code gives NaN and its scalar code one
        exact_derivative[x.isnan()] = torch.nan
    cancels = name in ("gelu", "gelu_tanh", "silu", "tanh", "sigmoid")
    assert_near(x, derivative, exact_derivative, atol=2 * NEAR_ONE if cancels else 2 * TINIEST)
    zeros = torch.tensor([0.0, -0.0])
    signs = with_derivative(by_kernel(name), zeros)[0].signbit()
    assert signs.equal(FUNCTIONS[name](zeros.double()).signbit())


@pytest.mark.parametrize("name", ["gelu", "gelu_tanh", "silu", "tanh", "sigmoid", "elu"])
def test_a_saturated_function_is_exactly_at_its_limit(isa, name):
    x = every_size()
    x = x[(x.abs() > (9.1 if name == "tanh" else 110)) & (x.abs() < 1e18)]
    expected = with_derivative(FUNCTIONS[name], x.double())
    for ours, theirs in zip(with_derivative(by_kernel(name), x), expected, strict=True):
        assert_near(x, ours, theirs, rtol=0, atol=5e-8 if name == "tanh" else 0)
        assert ours[x.abs() > 110].equal(theirs[x.abs() > 110].float())
    if name == "tanh":
        assert not with_derivative(by_kernel(name), x)[1].any()


def test_tanh_saturates_no_sooner_than_torchs(isa):
    x = torch.linspace(5, 9.2, 5000)
    assert_near(x, with_derivative(by_kernel("tanh"), x)[0], x.double().tanh(), 0, 2.0**-24)
    assert (with_derivative(by_kernel("tanh"), x[x < 8.9])[0] < 1).all()


@pytest.mark.parametrize("name", ["silu", "sigmoid", "elu"])
def test_the_derivatives_of_lower_tails_keep_their_digits(isa, name):
    x = torch.linspace(-104, -3, 2000)
    expected = with_derivative(FUNCTIONS[name], x.double())[1]
    assert_near(x, with_derivative(by_kernel(name), x)[1], expected, atol=110 * TINIEST)


class Softmax(nn.Module):
    def forward(self, x):
        return x.softmax(-1)


def by_attention(scores):
    """The scores are the bias, and the values pick out the weights."""
    rows = len(scores)
    q, k, v = torch.zeros(1, 1, rows, 2), torch.zeros(1, 1, 2, 2), torch.eye(2)[None, None]
    return ops.dot_product_attention(q, k, v, scores)[0, 0]


SOFTMAXES = {
    "routing": lambda scores: ops.topk_route(scores, 2)[0],
    "attention": by_attention,
    "serving": lambda scores: tsfast.freeze(Softmax(), torch.zeros_like(scores))(scores),
}


@pytest.mark.parametrize("name", SOFTMAXES)
def test_a_softmax_keeps_its_tail(isa, name):
    x = every_size()
    x = x[x < 0]
    scores = torch.stack([torch.zeros_like(x), x], 1)
    with tsfast.use_backend("cpu"):
        weights = SOFTMAXES[name](scores)
    assert_near(x, weights[:, 1], scores.double().softmax(1)[:, 1])


def test_self_attention_keeps_its_tail(isa):
    """Two tokens and one head of size one. The first query scores them 0 and x."""
    x = torch.linspace(-110, 0, 500)
    qkv = torch.tensor([[1.0, 0, 0], [0, 0, 1]]).repeat(len(x), 1, 1)
    qkv[:, 1, 1] = x
    with tsfast.use_backend("cpu"):
        assert_near(x, ops.self_attention(qkv, 1)[:, 0, 0], x.double().sigmoid())


def test_an_lstms_gates_close_gradually_and_its_cell_saturates(isa):
    layer = nn.LSTM(1, 1, batch_first=True, bias=False)
    nn.init.ones_(layer.weight_ih_l0)
    x = torch.cat([torch.linspace(-40, -1, 200), torch.logspace(2, 30, 50)]).view(-1, 1, 1)
    with tsfast.use_backend("cpu"):
        y, grad = with_derivative(lambda x: ops.lstm(x, list(layer.parameters()))[0], x)
    assert_near(x, y, layer.double()(x.double())[0].detach(), rtol=2e-6)
    assert not grad[x > 0].any()


def test_a_scans_decay_at_every_size(isa):
    """The first step sets the state to one, and the second multiplies it by exp(x)."""
    x = every_size()
    x = x[x.isfinite()]
    u, ones = torch.zeros(1, 2, len(x)), torch.ones(1, 2, 1)
    delta = torch.ones_like(u)
    u[:, 0], delta[:, 0] = 2.0**126, 2.0**-126
    with tsfast.use_backend("cpu"):
        y = ops.selective_scan(u, delta, x[:, None], ones, ones)
    assert_near(x, y[0, 1], x.double().exp())


def test_the_mixture_loss_of_large_errors(isa):
    x = torch.logspace(-18, 18, 500)
    with tsfast.use_backend("cpu"):
        grad = with_derivative(lambda x: ops.mixture_loss(x, torch.zeros_like(x)), x)[1]
    expected = with_derivative(lambda x: reference.mixture_loss(x, 0 * x.detach()), x.double())[1]
    assert_near(x, grad, expected, rtol=5e-6)
