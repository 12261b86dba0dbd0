"""Each operator that a plan takes from torch stays in one call, and gives torch's values."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import module
from tests.serving.requests import assert_served, by_a_plan
from tsfast import ops
from tsfast.ops.attention_heads import filled_attention

SHAPE = 3, 4, 10
INF = math.inf


def counts(x):
    return (x.nan_to_num(0, 0, 0) * 3).long()


def indices(x, size):
    return counts(x) % size


def heads(x):
    return x.unflatten(2, (2, 5)).transpose(1, 2)


def in_place(x):
    y = x * 2
    y[:, 1:3] -= x[:, :2]
    z = y + 1
    y.clamp_(min=0).masked_fill_(x < -1, 5)[0].zero_()
    z[x[..., 0] > 0] = 2
    return y * z


ELEMENTWISE = {
    "arithmetic": lambda x: torch.add(1 - x, x / 3, alpha=2) * -x - torch.addcmul(x, x, x, value=2),
    "powers": lambda x: torch.stack([x**p for p in (2, 3, 0.5, -0.5, -1, -2, 1.5, 0)] + [2**x]),
    "roots": lambda x: x.abs().rsqrt() + x.reciprocal() + x.sqrt(),
    "logarithms": lambda x: torch.stack([x.log(), x.log1p(), x.expm1(), x.exp(), x.abs().log()]),
    "waves": lambda x: torch.stack([x.sin(), x.cos(), x.tan(), x.atan(), x.atan2(x + 1), x.acos()]),
    "hyperbolic": lambda x: torch.stack([x.sinh(), x.cosh(), x.asinh(), x.tanh(), x.erf()]),
    "rounding": lambda x: torch.stack(
        [x.floor(), x.ceil(), (2 * x).round(), x.sign(), x.fmod(0.7)]
    ),
    "comparisons": lambda x: torch.stack([x < 0, x <= 0, x > 0.5, x >= 0, x == 0, x != x.flip(0)]),
    "flags": lambda x: (~x.isnan() & (x > 0)) | (x.isinf() ^ x.bool()) | x.logical_and(x > 1),
    "flags as numbers": lambda x: ((x > 0) + (x < 1)) * 2.5 + (x > 0) * (x < 1) + x.isfinite(),
    "where": lambda x: torch.where(x.isnan(), 0.0, x) + torch.where(x > 0, x[:1], -x[..., :1]),
    "missing values": lambda x: x.nan_to_num(1, 2, -3) + x.nan_to_num() * 1e-38,
    "clamp": lambda x: torch.stack(
        [x.clamp(-1, 1), x.clamp(max=0), x.clamp(x[0], x[1]), F.relu6(x)]
    ),
    "extremes": lambda x: torch.maximum(x, x.flip(1)) - torch.min(x[0], x),
    "activations": lambda x: torch.stack(
        [F.leaky_relu(x, 0.2), F.elu(x, 0.5), F.selu(x), F.softplus(x, 2, 3), x.relu(), x.sigmoid()]
    ),
    "glu": lambda x: F.glu(x) + F.glu(x, 1)[:, :1, :5],
    "triangles": lambda x: x.tril() - x.triu(2),
    "integers": lambda x: (
        (counts(x) * 2**40 + 1) // 7 % 5 - counts(x).clamp(-1, 2) + (counts(x) > 1)
    ),
    "integer choice": lambda x: torch.where(x > 0, counts(x), -1) / 2,
    "int32": lambda x: (counts(x).int() * 2**30 + 7) // 3 + (x.nan_to_num(0, 0, 0) * 9).int().abs(),
    "int32 with floats": lambda x: x * counts(x).int() + F.pad(counts(x).int(), (1, -1)).flip(1),
    "float64": lambda x: ((x.double() + 1e8) - 1e8).sqrt().where(x > 0, x.double().floor() / 3),
    "in place": in_place,
}
REDUCTIONS = {
    "sums": lambda x: (
        x.sum((0, 2), keepdim=True) + x.mT.mean(1)[..., None] + x.nansum() + x.mean(0)
    ),
    "sums of terms": lambda x: (
        (x * x).mean(-1) + (x.mT * 2).sum(1) + x.abs().sum(-1) + x.nanmean(2)
    ),
    "counts": lambda x: (x > 0).sum(1),
    "spread": lambda x: x.var(1, keepdim=True) + x.std((0, 2), False, True) + x.norm(dim=0),
    "extremes": lambda x: x.amax(1, True) + x.min(2, True).values + x.amin((0, 1)) + x[1].max(),
    "running": lambda x: x.cumsum(1) + x.mT.cumprod(1).mT + x.cummax(2).values + x.cummin(0)[0],
    "running counts": lambda x: (x > 0).cumsum(-1) + counts(x).int().cummax(1).values,
    "wide sums": lambda x: (x.double() + 1e8).var(2) + counts(x).sum(2) + counts(x).int().amax(2),
    "order": lambda x: x.sort(1).values[:, :, :3] + x.topk(3).values + x.topk(3, 2, False)[0],
    "places": lambda x: (
        x.argmax(2) + x.min(2).indices + (x > 0).int().argmax(2) + x.argsort()[..., 0]
    ),
    "any and all": lambda x: (x > 1).any(1, True) | (x > -2).all(2, True) | x.isnan().all(),
    "softmax": lambda x: x.softmax(1) + x.mT.softmax(1).mT + x.log_softmax(2),
    "norms": lambda x: F.layer_norm(x, SHAPE[1:]) + F.group_norm(x, 2) + F.rms_norm(x, [10]),
}
MOVES = {
    "cat": lambda x: torch.cat([x, x.new_empty(0), x[:, :1] > 0, x[:, ::2] * 2], 1),
    "flip and roll": lambda x: x.flip(0, 2) + x.roll((1, -3), (1, 2)) + x.mT.roll(5).mT,
    "repeat": lambda x: x[:, :1].repeat(2, 3, 2) + x.repeat_interleave(2, 2)[:1, :3],
    "pad": lambda x: sum(F.pad(x, (2, 3), mode) for mode in ("reflect", "replicate", "circular")),
    "pad with a value": lambda x: F.pad(x, (1, -2, 0, 3), value=0.5),
    "pad flags": lambda x: F.pad(x > 0, (1, 1), value=True),
    "upsample": lambda x: F.interpolate(x, 23) + F.interpolate(x, 23, mode="linear"),
    "upsample to corners": lambda x: F.interpolate(x, 7, mode="linear", align_corners=True),
    "fixed indices": lambda x: x[:, [3, 0, -1]] + x[[0, 2, 1], [1, 1, 0]] + x[:, [1]],
    "embedding": lambda x: F.embedding(indices(x, 4), x[0]),
    "index": lambda x: x[:, indices(x[0, :2], 8) - 4],
    "index_select": lambda x: x.index_select(2, indices(x[0, 0], 10)),
    "gather": lambda x: x.gather(1, indices(x, 4)[:2, :3, :7]),
    "max pool": lambda x: (
        F.max_pool1d(x, 3, 2, 1, ceil_mode=True)[..., :4] + F.max_pool1d(x, 2, 2, 0, 3)
    ),
    "large pool": lambda x: F.max_pool2d(x, (4, 9), 1) + F.avg_pool2d(x, (4, 9), 1),
    "average pool": lambda x: (
        F.avg_pool1d(x, 3, 2, 1, True, False) + F.avg_pool1d(x, 3, 2, 1, True)
    ),
    "adaptive pool": lambda x: F.adaptive_avg_pool1d(x, 5),
}
OPERATORS = ELEMENTWISE | REDUCTIONS | {f"{name} ": f for name, f in MOVES.items()}


def awkward():
    x = torch.randn(SHAPE)
    x[2, 3, :5], x[0, 0, :3] = (
        torch.tensor([math.nan, INF, -INF, 0, -0.0]),
        torch.tensor([0.5, 1, 0]),
    )
    return x


def assert_in_one_call(model, *requests):
    frozen = tsfast.freeze(model, torch.randn_like(requests[0]))
    assert frozen.report().endswith("in one call")
    for x in requests:
        with torch.profiler.profile() as profile:
            found = frozen(x)
        assert "tsfast::plan" in [event.name for event in profile.events()]
        assert_close(found, model.eval()(x), rtol=2e-5, atol=2e-5, equal_nan=True)
    return frozen


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator(name, isa):
    assert_in_one_call(module(lambda _, x: OPERATORS[name](x)), torch.randn(SHAPE), awkward())


PROMOTIONS = {
    "a float fills integers": lambda n: n.masked_fill(n < 0, 0.0) + F.hardtanh(n, 0.0, 1e12),
    "a tensor fills integers": lambda n: n.masked_fill(n < 0, n.float().sign().min() * 2.5),
    "a float scales integers": lambda n: torch.addcmul(n, n, n % 2, value=2.0),
    "integers are rounded through float32": lambda n: n.float().long() + 1,
    "integers have no NaN": lambda n: n.nan_to_num(),
    "the largest float64": lambda n: (n.double() / 0).nan_to_num(),
    "int32 is compared in float32": lambda n: n.int() == 1700000001.0,
    "a float64 scalar is rounded": lambda n: n.float() - n.double().max(),
    "also in a comparison": lambda n: n.float() == n.double().max(),
}


@pytest.mark.parametrize("name", PROMOTIONS)
def test_operands_are_converted_as_in_torch(name):
    model, small = module(lambda _, n: PROMOTIONS[name](n)), torch.arange(-3, 5).view(2, 4)
    frozen, large = tsfast.freeze(model, small), small + 1700000001 * (small >= 0)
    assert torch.equal(by_a_plan(frozen, large), model(large))
    assert frozen.report().endswith("in one call")


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.Conv1d(4, 9, 3, 2, 2, 2),
        lambda: nn.Conv1d(4, 6, 2, groups=2, stride=3, bias=False),
        lambda: nn.Conv1d(4, 70, 3, padding="same", padding_mode="reflect"),
        lambda: nn.Sequential(
            nn.Unflatten(1, (2, 2)), nn.Conv2d(2, 4, (2, 3), (1, 2), 1, groups=2)
        ),
    ],
)
def test_a_convolution(layer, isa):
    assert_in_one_call(layer(), torch.randn(SHAPE))


@pytest.mark.parametrize(
    "attend",
    [
        lambda x: F.scaled_dot_product_attention(heads(x), heads(x), heads(-x), is_causal=True),
        lambda x: F.scaled_dot_product_attention(*[heads(x)] * 3, x[:, None, :, :4] > 0),
        lambda x: F.scaled_dot_product_attention(*[heads(x)] * 3, x[0, :, :4], scale=1.0),
        lambda x: F.scaled_dot_product_attention(x, x, x, x[..., :4] > 0.5),
    ],
)
def test_attention_with_a_mask_or_a_bias(attend):
    assert_in_one_call(module(lambda _, x: attend(x)), torch.randn(SHAPE))


def test_a_token_that_attends_to_itself_needs_no_query():
    def forward(self, x):
        token = x[:, :1].contiguous()
        q, k, v = (heads(layer(token)) for layer in (self.q, self.k, self.v))
        return F.scaled_dot_product_attention(q, k, v, x[:, 1, 0, None, None, None] > 0)

    model, x = module(forward, **{name: nn.Linear(10, 10) for name in "qkv"}), torch.randn(SHAPE)
    x[:, 1, 0], x[2, 0, 0] = torch.tensor([1, -1, 1]), math.nan
    assert assert_in_one_call(model, x).report(steps=True).count("serve_matmul") == 2


def test_a_lone_token_whose_score_is_filled_still_gets_its_value():
    def forward(self, x):
        token = x[:, :1].contiguous()
        q, k, v = (heads(layer(token)) for layer in (self.q, self.k, self.v))
        return filled_attention(q, k, v, x[:, 1, 0, None, None, None], 0.0, False, 1.0, -1e9)

    model, x = module(forward, **{name: nn.Linear(10, 10) for name in "qkv"}), torch.randn(SHAPE)
    x[:, 1, 0] = torch.tensor([1, INF, math.nan])
    assert (
        "attention" not in assert_in_one_call(model, x).report(steps=True).partition("\ninputs")[2]
    )


def test_a_token_that_attends_to_one_other_token_keeps_its_query():
    def forward(self, x):
        q, k, v = self.q(x[:, 0]), self.k(x[:, 1]), self.v(x[:, 1])
        return F.scaled_dot_product_attention(
            *(y[:, None, None] for y in (q, k, v)), torch.zeros(1, 1)
        )

    model, x = module(forward, **{name: nn.Linear(10, 10) for name in "qkv"}), torch.randn(SHAPE)
    frozen = tsfast.freeze(model, x)
    x[0, 0, 0] = math.nan
    assert_close(by_a_plan(frozen, x), model(x), equal_nan=True)


def test_a_wide_gated_mlp_becomes_matmuls_and_a_formula():
    def forward(self, x):
        return ops.feed_forward(x, self.w[0], None, self.w[1].T, None, "silu", w_gate=self.w[2])

    model = module(forward, w=nn.Parameter(torch.randn(3, 1024, 512) / 32))
    assert " 4 kernels" in assert_in_one_call(model, torch.randn(2, 512)).report()


def test_a_gated_mlp_with_its_norm_and_residual_is_five_kernels():
    def forward(self, x):
        z = x * (x.pow(2).mean(-1, keepdim=True) + 1e-6).rsqrt() * self.gate.weight[0]
        return x + self.down(F.silu(self.gate(z)) * self.up(z))

    model = module(forward, gate=nn.Linear(10, 40), up=nn.Linear(10, 40), down=nn.Linear(40, 10))
    assert " 5 kernels" in assert_in_one_call(model, torch.randn(SHAPE)).report()


def test_a_layer_on_one_part_of_a_cat_does_not_merge_with_the_layer_behind_another():
    def forward(self, x, y):
        return self.last(torch.cat([self.first(x), self.first(y)])[: len(x)])

    model = module(forward, first=nn.Linear(16, 16), last=nn.Linear(16, 16))
    frozen = tsfast.freeze(model, (torch.zeros(4, 16), torch.zeros(4, 16)))
    assert_served(frozen, model, torch.randn(4, 16), torch.randn(4, 16))


def test_an_index_out_of_range_raises_the_models_error():
    frozen = tsfast.freeze(nn.Embedding(5, 3), torch.tensor([1, 4]))
    assert "in one call" in frozen.report()
    for index in (5, -1):
        with pytest.raises(IndexError):
            frozen(torch.tensor([1, index]))


STEPS = [
    lambda m, a, b: a + b,
    lambda m, a, b: a * b.sigmoid(),
    lambda m, a, b: torch.where(a > 0.1, b, a.tanh()),
    lambda m, a, b: m.linear(a),
    lambda m, a, b: m.linear(a.mT).mT * m.linear.bias + 1,
    lambda m, a, b: m.linear(a).relu() + b,
    lambda m, a, b: (m.linear(a) * m.linear.bias).add_(b),
    lambda m, a, b: a @ b / 9,
    lambda m, a, b: a.mT,
    lambda m, a, b: a.mT.contiguous(),
    lambda m, a, b: a.transpose(0, 1).contiguous().tanh().transpose(0, 1).contiguous(),
    lambda m, a, b: torch.cat([a[..., 4:], -b[..., :4]], 2),
    lambda m, a, b: a - (b * b).mean(-1, keepdim=True),
    lambda m, a, b: a.softmax(-1) + b.amax(1, keepdim=True),
    lambda m, a, b: F.avg_pool1d(F.pad(a, (1, 1), "replicate"), 3, 1),
    lambda m, a, b: a.mul_(0.5),
    lambda m, a, b: (a[:, :3].copy_(b[:, 3:6] + 1), a)[1],
    lambda m, a, b: a + b.mean(0),  # from here on, the samples depend on each other
    lambda m, a, b: a + b.roll(1, 0),
    lambda m, a, b: a + torch.arange(len(a))[:, None, None],
    lambda m, a, b: a * b[:1].tanh(),
    lambda m, a, b: a.transpose(0, 1).reshape(a.shape),
]
INDEPENDENT = 17


@pytest.fixture
def splits_any_batch(monkeypatch, threads):
    threads(2)
    monkeypatch.setattr("tsfast.serving.split._BYTES_FOR_A_THREAD", 0)
    monkeypatch.setattr("tsfast.serving.split._CACHED_BYTES", 4 << 10)


def program(steps):
    def forward(self, x):
        values = [x * 1]
        for step, a, b in steps:
            values.append(STEPS[step](self, values[-1 - a % len(values)], values[b % len(values)]))
        return values[-1] + values[len(values) // 2]

    return module(forward, linear=nn.Linear(9, 9))


@pytest.mark.parametrize("kinds", [INDEPENDENT, len(STEPS)], ids=["independent", "any"])
@given(st.data())
def test_random_programs(kinds, splits_any_batch, data):
    step = st.tuples(st.integers(0, kinds - 1), st.integers(0, 1), st.integers(0, 9))
    model = program(data.draw(st.lists(step, min_size=4, max_size=10)))
    frozen = assert_in_one_call(model, torch.randn(data.draw(st.sampled_from([1, 7, 9, 12])), 9, 9))
    assert_close(frozen(x := torch.randn(23, 9, 9)), model(x), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("step", range(len(STEPS)))
def test_only_independent_samples_are_taken_apart(step, splits_any_batch):
    frozen = assert_in_one_call(program([(3, 0, 0), (step, 0, 0)]), torch.randn(9, 9, 9))
    assert ("at a time" in frozen.report()) == (step < INDEPENDENT)
