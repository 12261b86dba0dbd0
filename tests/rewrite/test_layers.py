"""The rules for recurrent layers, grouped convolutions, batch norms, scans and expanded tensors."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import tsfast
from tests.compare import assert_close

BATCH, LENGTH, WIDTH, STATES = 3, 7, 6, 4


class Written(nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def kinds_after_same_steps(plain, batch=BATCH):
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    for _ in range(2):
        x, found = torch.randn(batch, LENGTH, WIDTH), []
        for model in (plain, fused):
            y = model(own := x.clone().requires_grad_())
            leaves = [own, *model.parameters()]
            grads = torch.autograd.grad((y + 1).sin().sum(), leaves, materialize_grads=True)
            found.append([y, torch.cat([grad.flatten() for grad in grads]), *model.buffers()])
        for theirs, ours in zip(*found, strict=True):
            assert_close(ours.float(), theirs.float(), 1e-4)
    return [entry.kind for entry in tsfast.acceleration_report(fused).swapped]


def with_states(x, layer):
    y, ends = layer(x)
    y, ends = layer(x.cos(), ends)
    return torch.cat([part.flatten() for part in (y, *ends)])


def packed(x, layer, lengths=(LENGTH,) * BATCH):
    sequences = pack_padded_sequence(x, torch.tensor(lengths), True, enforce_sorted=False)
    return pad_packed_sequence(layer(sequences)[0], True)[0]


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (with_states, {"batch_first": True, "num_layers": 2, "bidirectional": True}),
        (lambda x, layer: layer(x)[0].view(BATCH, -1), {"bias": False}),
        (lambda x, layer: layer(x[0])[0], {}),
        (packed, {"num_layers": 2}),
    ],
    ids=["states", "time first", "no batch", "packed"],
)
def test_recurrent_layers(kind, function, options):
    assert "recurrent layer" in kinds_after_same_steps(Written(function, kind(WIDTH, 5, **options)))


@pytest.mark.filterwarnings("ignore:LSTM with projections")
def test_projections_and_ragged_sequences_stay_with_torch():
    projected = Written(with_states, nn.LSTM(WIDTH, 5, proj_size=3))
    ragged = Written(lambda x, layer: packed(x, layer, (7, 2, 5)), nn.GRU(WIDTH, 5))
    assert "recurrent layer" not in kinds_after_same_steps(projected) + kinds_after_same_steps(
        ragged
    )


def test_dropout_between_recurrent_layers():
    plain = Written(lambda x, layer: layer(x)[0], nn.GRU(WIDTH, 32, 2, dropout=0.5))
    fused, x = tsfast.accelerate(copy.deepcopy(plain), graphs=True), torch.randn(9, 256, WIDTH)
    theirs, ours = ((model(x) - model(x)).std().item() for model in (plain, fused))
    assert ours == pytest.approx(theirs, rel=0.05)
    assert_close(fused.eval()(x), plain.eval()(x))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda x, conv: conv(x.mT), {"kernel_size": 4, "padding": "same"}),
        (lambda x, conv: conv(x.mT.contiguous()), {"kernel_size": 3, "stride": 2, "bias": False}),
        (lambda x, conv: conv(F.pad(x.mT, (4, 0))), {"kernel_size": 3, "dilation": 2}),
        (lambda x, conv: conv(x.mT)[..., :LENGTH], {"kernel_size": 4, "padding": 3}),
        (lambda x, conv: conv(x.mT)[:, :, :-1], {"kernel_size": 3, "stride": 2, "padding": 3}),
        (lambda x, conv: conv(x.mT)[:, :, :2], {"kernel_size": 2}),
        (lambda x, conv: conv(x.mT), {"kernel_size": 3, "padding": 1, "padding_mode": "circular"}),
        (lambda x, conv: conv(x.mT), {"kernel_size": 1, "groups": 2}),
        (lambda x, conv: conv(x.mT)[..., :-2], {"kernel_size": 3, "padding": 2, "groups": 3}),
    ],
)
def test_grouped_convolutions(function, options):
    model = Written(function, nn.Conv1d(WIDTH, WIDTH, **{"groups": WIDTH, **options}))
    assert kinds_after_same_steps(model) == ["grouped convolution"]


def test_a_convolution_that_is_cut_to_a_fixed_length_compiles_for_any_length(monkeypatch):
    monkeypatch.setattr("tsfast.host.private.inductor", lambda graph, _: graph)
    model = Written(lambda x, conv: conv(x)[..., :64], nn.Conv1d(8, 8, 4, padding=3, groups=8))
    compiled = torch.compile(model, backend="tsfast", dynamic=True)
    for length in (64, 80):
        x = torch.randn(32, 8, length)
        assert_close(compiled(x), model(x))


@pytest.mark.parametrize(
    ("function", "norm"),
    [
        (lambda x, norm: norm(F.gelu(x)), nn.BatchNorm1d(LENGTH)),
        (lambda x, norm: norm(x).relu(), nn.BatchNorm1d(LENGTH, affine=False)),
        (lambda x, norm: F.relu(norm(x), inplace=True), nn.BatchNorm1d(LENGTH)),
        (lambda x, norm: norm(x), nn.BatchNorm1d(LENGTH, track_running_stats=False)),
        (
            lambda x, norm: F.silu(norm(x.unflatten(2, (2, 3)))),
            nn.BatchNorm2d(LENGTH, momentum=0.3),
        ),
    ],
)
def test_activations_with_batch_norms(function, norm):
    model = Written(function, norm)
    assert kinds_after_same_steps(model) == ["activation and batch norm"]
    fused = tsfast.accelerate(model, torch.randn(BATCH, LENGTH, WIDTH), graphs=True)
    assert not tsfast.acceleration_report(fused).skipped


def test_a_shared_batch_norm_updates_its_statistics_in_order():
    def twice(x, norm):
        first, second = norm(x), norm(3 * x.cos())
        return second + first.relu()

    assert kinds_after_same_steps(Written(twice, nn.BatchNorm1d(LENGTH, momentum=0.5)))


def by_einsum(u, delta, A, B, C):
    decay = torch.exp(torch.einsum("bld,dn->bldn", delta, A))
    drive = torch.einsum("b l d, b l n, b l d -> b l d n", delta, B, u)
    h, ys = torch.zeros(len(u), WIDTH, STATES), []
    for t in range(LENGTH):
        h = decay[:, t] * h + drive[:, t]
        ys.append(torch.einsum("bdn,bn->bd", h, C[:, t, :]))
    return torch.stack(ys, dim=1)


def channels_first(u, delta, A, B, C):
    u, delta, B, C = u.mT, delta.mT, B.mT, C.mT
    decay = (A[None, :, None, :] * delta[:, :, :, None]).exp()
    drive = delta[:, :, :, None] * B.mT[:, None].float() * u[:, :, :, None]
    h, ys = u.new_zeros(len(u), WIDTH, STATES), []
    for t in range(LENGTH):
        h = decay[:, :, t, :] * h + drive[:, :, t, :]
        ys.append(torch.matmul(h.to(u.dtype), C[:, :, t].unsqueeze(-1))[:, :, 0])
    return torch.stack(ys, dim=-1)


def all_states(u, delta, A, B, C):
    decay = torch.exp(delta.unsqueeze(-1) * A)
    drive = (delta.unsqueeze(-1) * B.unsqueeze(2)) * u.unsqueeze(-1)
    h, hs = 0, []
    for a, b in zip(decay.unbind(1), drive.unbind(1), strict=True):
        hs.append(h := a * h + b)
    return (torch.stack(hs, 1) @ C.unsqueeze(-1)).squeeze(3)


def step_by_step(u, delta, A, B, C, change=lambda h, t: h):
    h, ys, skip = torch.zeros_like(u[:, 0, :, None] * A), [], A.mean(1)
    for t in range(LENGTH):
        step = delta[:, t].unsqueeze(-1)
        drive = (delta[:, t] * u[:, t])[..., None] * B[:, t, None]
        h = torch.addcmul(drive, torch.exp(step * A), change(h, t))
        ys.append(((h * C[:, t].unsqueeze(1)).sum(-1) + skip * u[:, t])[:, None])
    return torch.cat(ys, 1)


def from_zero(u, delta, A, B, C):
    """Each step computes its own arguments."""
    h, ys, both = 0, [], torch.cat([B, C], -1)
    for t, u_t in enumerate(u.split(1, 1)):
        step = F.softplus(delta[:, t, :, None], beta=2)
        h = (-step * A.abs()).exp() * h + step * u_t.mT * both[:, t, None, :STATES]
        ys.append((h * both[:, t, None, STATES:].tanh()).sum(-1))
    return torch.stack(ys, 1)


def constant_decay(u, delta, A, B, C):
    h, ys = torch.tensor(0.0), []
    for t in range(LENGTH):
        h = h * A.exp() + u[:, t, :, None]
        ys.append((C[:, t, None] * h).sum(2))
    return torch.stack(ys, 1)


def into_a_blank(u, delta, A, B, C):
    decay, h, y = (delta[..., None] * A).exp(), 0, torch.zeros_like(u)
    for t in range(LENGTH):
        h = decay.select(1, t) * h + (delta * u)[:, t, :, None] * B[:, t : t + 1]
        y[:, t] = (h * C[:, t].view(len(u), 1, -1)).sum(-1)
    return y


class Mamba(nn.Module):
    def __init__(self, scan):
        super().__init__()
        self.scan, self.project = scan, nn.Linear(WIDTH, WIDTH + 2 * STATES)
        self.logs = nn.Parameter(torch.randn(WIDTH, STATES))

    def forward(self, x):
        delta, B, C = self.project(x).split([WIDTH, STATES, STATES], -1)
        return self.scan(x * x.sigmoid(), F.softplus(delta), -self.logs.exp(), B, C)


@pytest.mark.parametrize("batch", [1, BATCH, LENGTH])
@pytest.mark.parametrize(
    "scan",
    [by_einsum, channels_first, all_states, step_by_step, from_zero, constant_decay, into_a_blank],
)
def test_selective_scans(scan, batch):
    assert "selective scan" in kinds_after_same_steps(Mamba(scan), batch)


@pytest.mark.parametrize(
    "change",
    [lambda h, t: h + 1, lambda h, t: h.detach(), lambda h, t: h * (t != 4), lambda h, t: h.tanh()],
)
def test_other_recurrences_are_left_alone(change):
    model = Mamba(lambda *system: step_by_step(*system, change))
    assert "selective scan" not in kinds_after_same_steps(model)


@pytest.mark.parametrize(
    ("steps", "item", "stacks"),
    [
        (range(LENGTH), lambda x, y, t: x[:, t].sin(), True),
        (range(LENGTH - 1), lambda x, y, t: x[:, t].sin(), False),
        (range(LENGTH), lambda x, y, t: x[:, t] + y[:, t - 1], False),
        (range(LENGTH), lambda x, y, t: x[0, t], False),
        (range(LENGTH), lambda x, y, t: x.add_(1)[:, t], False),
    ],
    ids=["every step", "not the last", "read between", "broadcast", "changed later"],
)
def test_a_tensor_that_a_loop_fills_becomes_a_stack(steps, item, stacks):
    def fill(x):
        x, y = x.cos(), x.new_zeros(x.shape)
        for t in steps:
            y[:, t] = item(x, y, t)
        return y[:, 1:] * 2

    kinds_after_same_steps(Written(fill))
    fused = tsfast.accelerate(Written(fill), torch.randn(BATCH, LENGTH, WIDTH), graphs=True)
    assert ("stack(" in str(tsfast.acceleration_report(fused).graphs)) == stacks


def test_a_result_from_under_no_grad_may_be_updated_with_gradients():
    def update(x, layers):
        with torch.no_grad():
            y = layers(x[0])
        return y.add_(x[1])

    layers = nn.Sequential(nn.Linear(WIDTH, 9), nn.GELU(), nn.Linear(9, WIDTH))
    assert kinds_after_same_steps(Written(update, layers)) == ["perceptron"]


def test_functions_of_an_expanded_tensor_are_computed_once():
    def chebyshev(x):
        angles = torch.acos(x[..., None].expand(-1, -1, -1, 5).tanh() * 0.9)
        return (angles * torch.arange(5)).cos()

    assert kinds_after_same_steps(Written(chebyshev)) == ["elementwise formula"] * 2


def test_an_expanded_integer_keeps_its_dtype():
    model = Written(lambda x: x.int() + torch.tensor(2**40).expand(x.shape))
    x = torch.randn(BATCH, LENGTH, WIDTH)
    wanted = model(x)
    assert torch.equal(tsfast.accelerate(model, x, graphs=True)(x), wanted)
    assert tsfast.acceleration_report(model).calls[""]["graph"]


@pytest.mark.parametrize("outruns", [True, False])
def test_large_linear_layers_leave_a_slow_blas(outruns, monkeypatch):
    monkeypatch.setattr("tsfast.backends.native.OUTRUNS_BLAS", outruns)
    model = Written(lambda x, layer: layer(x.flatten(1)), nn.Linear(LENGTH * WIDTH, 1000))
    assert ("large linear layer" in kinds_after_same_steps(model, 128)) == outruns
    fused = tsfast.accelerate(model, x := torch.randn(128, LENGTH, WIDTH))
    with torch.profiler.profile() as profile:
        fused(x)
    assert any("addmm" in event.name for event in profile.events()) != outruns


@pytest.mark.parametrize("is_generic", [True, False])
def test_a_thin_layer_on_many_rows_leaves_a_generic_blas(is_generic, monkeypatch):
    monkeypatch.setattr("tsfast.backends.native.OUTRUNS_BLAS", False)
    monkeypatch.setattr("tsfast.backends.native.BLAS_IS_GENERIC", is_generic)
    model, x = nn.Sequential(nn.Linear(16, 144)), torch.randn(10_000, 16)
    expected = model(x)
    y = tsfast.accelerate(model, x)(x)
    torch.testing.assert_close(y, expected)
    assert ("Addmm" in y.grad_fn.name()) != is_generic
