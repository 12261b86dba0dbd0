import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.compare import assert_close, assert_matches_float64
from tsfast import ops
from tsfast.host.capacity import TooLargeError
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors, evaluate

SAMPLES = all_samples()["moe_mlp"]


def test_golden(target, golden):
    values = {key: value.to(target.device) for key, value in golden("pattern_experts").items()}
    count, hidden, dim = values["w1"].shape
    layer = ops.PatternExperts(dim, count, int(values["top_k"]), hidden).to(target.device).eval()
    layer.load_state_dict({key: values[key] for key in layer.state_dict()})
    z = values["z"].requires_grad_()
    y = layer(z)
    assert_close(layer.affinity, values["affinity"])
    assert_close(layer.aux_loss, values["cluster_loss"], 1e-4)
    assert_close(y, values["y"])
    y.backward(values["dy"])
    for name, leaf in {"z": z, "bases": layer.bases, "w1": layer.w1, "w2": layer.w2}.items():
        assert_close(leaf.grad, values[f"d{name}"], 1e-4)
    assert layer.load.sum() == len(z) * layer.top_k


@given(st.data())
def test_any_load_on_any_threads(threads, data):
    threads(data.draw(st.integers(1, 4)))
    ranges = {"batch": (0, 400), "k": (1, 4), "count": (1, 9), "busy": (1, 9), "hidden": (1, 140)}
    sizes = {name: data.draw(st.integers(*ends)) for name, ends in ranges.items()}
    sizes |= {name: data.draw(st.booleans()) for name in ("gated", "bias")}
    sizes["busy"] = min(sizes["busy"], sizes["count"])
    arguments = SAMPLES.arguments(width=50, activation="silu", **sizes)
    assert max(errors(SAMPLES, arguments, "cpu").values()) <= 1e-5


def test_backward_may_run_on_other_threads_than_forward(threads):
    arguments = SAMPLES.arguments(batch=700, k=3, width=50, hidden=150, gated=True, p=0.0)
    found = []
    for count in (1, 5):
        threads(count)
        y = ops.moe_mlp(**arguments)
        threads(1)
        found.append(torch.autograd.grad(y.sum(), arguments["w_gate"])[0])
    assert_close(*found)


def saved_floats(**sizes):
    arguments, saved = SAMPLES.arguments(batch=200, count=8, gated=True, **sizes), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        ops.moe_mlp(**arguments)
    return sum(x.numel() for x in saved if x.is_floating_point()) - arguments["weights"].numel()


@pytest.mark.parametrize(("width", "hidden", "k"), [(16, 200, 1), (16, 32, 4), (160, 640, 2)])
def test_saved_activations_do_not_grow_with_k(width, hidden, k):
    sizes = {"width": width, "hidden": hidden}
    assert saved_floats(k=8, **sizes) == saved_floats(k=k, **sizes)


def test_an_idle_expert_gets_exactly_zero(target):
    arguments = convert(SAMPLES.arguments(count=4, busy=1), lambda x: x.to(target.device))
    found = evaluate(ops.moe_mlp, arguments)
    for name in ("w1", "b1", "w2", "b2"):
        assert (
            not found[f"gradient of {name}[0]"][:3].any()
            and found[f"gradient of {name}[0]"][3].any()
        )


@pytest.mark.parametrize("expert", [-1, 3])
def test_an_expert_that_does_not_exist(target, expert):
    if target.device != "cpu":
        pytest.skip("a device-side assertion would end the process")
    arguments = SAMPLES.arguments()
    arguments["experts"][2, 1] = expert
    with pytest.raises(IndexError, match=f"experts holds {expert}"):
        ops.moe_mlp(**arguments)


def test_the_layer_with_its_loss_matches_float64(kernel):
    layer = ops.PatternExperts(12, 5, 2).to(kernel.device)
    assert_matches_float64(layer, [torch.randn(3, 4, 12, device=kernel.device)], kernel.backend)


def test_the_layer_lets_go_of_a_graph_that_backward_has_used():
    layer, x = ops.PatternExperts(8, 2, 1), torch.randn(9, 8)
    y = layer(x)
    y.sum().backward(retain_graph=True)
    assert layer.affinity.grad_fn is not None
    loss = layer.aux_loss
    (y.sum() + loss).backward()
    assert layer.affinity.grad_fn is None and torch.equal(layer.aux_loss, loss)


def test_only_training_adds_noise():
    layer, x = ops.PatternExperts(16, 8, 1, dropout=0.0), torch.randn(200, 16)
    assert not torch.equal(layer(x), layer(x))
    assert torch.equal(layer.eval()(x), layer(x))


def test_a_size_that_cannot_fit_is_refused_with_its_need():
    with pytest.raises(TooLargeError, match=r"needs [\d,.]+ GB"):
        ops.PatternExperts(500_000, 16, 1)


class GatedExpert(nn.Module):
    def __init__(self, bias=False, finish=lambda y: y):
        super().__init__()
        self.up, self.gate = nn.Linear(12, 20, bias), nn.Linear(12, 20, False)
        self.down, self.drop, self.finish = nn.Linear(20, 12, bias), nn.Dropout(0.2), finish

    def forward(self, x):
        return self.finish(self.down(self.drop(self.up(x) * F.silu(self.gate(x)))))


def plain_expert(activation=None):
    return nn.Sequential(nn.Linear(12, 20), activation or nn.GELU("tanh"), nn.Linear(20, 12))


@pytest.mark.parametrize("renormalize", [False, True])
@pytest.mark.parametrize("build", [GatedExpert, lambda: GatedExpert(True), plain_expert])
def test_a_layer_from_modules_computes_what_they_do(build, renormalize):
    router, shared, gate = nn.Linear(12, 5).eval(), build().eval(), nn.Linear(12, 1)
    experts, x = nn.ModuleList(build() for _ in range(5)).eval(), torch.randn(40, 12)
    options = {"renormalize": renormalize, "shared_expert": shared, "shared_gate": gate}
    layer = ops.MixtureOfExperts.from_modules(copy.deepcopy(router), experts, 2, **options)
    probabilities = router(x).softmax(1)
    weights, chosen = probabilities.topk(2)
    weights = weights / weights.sum(1, keepdim=True) if renormalize else weights
    spread = torch.zeros(40, 5).scatter(1, chosen, weights)
    expected = sum(spread[:, [e]] * expert(x) for e, expert in enumerate(experts))
    expected = expected + gate(x).sigmoid() * shared(x)
    balance = 0.01 * 5 * (F.one_hot(chosen, 5).float().mean(0) * probabilities.mean(0)).sum()
    y = layer(x.view(4, 10, 12))
    assert_close(y.view(40, 12), expected)
    assert_close(layer.aux_loss, balance)
    (y.square().mean() + layer.aux_loss).backward()
    (expected.square().mean() + balance).backward()
    assert_close(layer.router.weight.grad, router.weight.grad)
    assert_close(layer.w1.grad[3], next(experts[3].parameters()).grad)
    assert layer.hidden_drop.p == (0 if build is plain_expert else 0.2)


def hooked():
    expert = GatedExpert()
    expert.up.register_forward_hook(lambda *_: None)
    return expert


def with_gate_bias():
    expert = GatedExpert()
    expert.gate = nn.Linear(12, 20)
    return expert


UNFIT = {
    "clamp": lambda: GatedExpert(finish=lambda y: y.clamp(-1e4, 1e4)),
    "in place": lambda: GatedExpert(finish=lambda y: (y.nan_to_num_(), y)[1]),
    "branch": lambda: GatedExpert(finish=lambda y: y if y.sum() > 0 else -y),
    "tuple": lambda: GatedExpert(finish=lambda y: (y, y)),
    "hook": hooked,
    "gate bias": with_gate_bias,
    "relu6": lambda: plain_expert(nn.ReLU6()),
    "norm": lambda: plain_expert(nn.LayerNorm(20)),
    "leak": lambda: plain_expert(nn.LeakyReLU(0.2)),
    "dropout": lambda: plain_expert(nn.AlphaDropout(0.2).eval()),
    "deeper": lambda: nn.Sequential(nn.Linear(12, 12), *plain_expert()),
    "linear": lambda: nn.Linear(12, 12),
    "one layer": lambda: nn.Sequential(nn.Linear(12, 12)),
    "no activation": lambda: nn.Sequential(nn.Linear(12, 20), nn.Linear(20, 12)),
    "used twice": lambda: GatedExpert(finish=lambda y: y * y),
}


@pytest.mark.parametrize("build", UNFIT.values(), ids=UNFIT)
def test_an_expert_that_does_more_is_refused(build):
    with pytest.raises(ValueError, match="is not a plain or gated MLP"):
        ops.MixtureOfExperts.from_modules(nn.Linear(12, 2), [build(), build()], 1)


def test_experts_that_differ_are_refused():
    with pytest.raises(ValueError, match="equal sizes and options"):
        experts = [plain_expert(), plain_expert(nn.ReLU())]
        ops.MixtureOfExperts.from_modules(nn.Linear(12, 2), experts, 1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_layer_from_modules_keeps_their_dtype_and_frozen_weights(dtype):
    experts = nn.ModuleList([GatedExpert(), GatedExpert()]).to(dtype).requires_grad_(False)
    layer = ops.MixtureOfExperts.from_modules(nn.Linear(12, 2, dtype=dtype), experts, 2)
    assert layer(torch.randn(9, 12, dtype=dtype)).dtype == dtype and not layer.w1.requires_grad


@pytest.mark.parametrize(("rows", "kernel_name"), [(7, "gated_activation"), (200, "feed_forward")])
def test_a_gated_mlp_on_the_halves_of_one_matrix(rows, kernel_name):
    x, both, down = torch.randn(rows, 12), torch.randn(40, 12).requires_grad_(), torch.randn(7, 20)
    with torch.profiler.profile() as profile:
        y = ops.feed_forward(x, both[20:], None, down, None, "silu", w_gate=both[:20])
    assert any(kernel_name in event.name for event in profile.events())
    gate, up = F.linear(x, both).chunk(2, 1)
    expected = F.linear(F.silu(gate) * up, down)
    assert_close(y, expected)
    assert_close(*(torch.autograd.grad(z.sum(), both)[0] for z in (y, expected)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_rounding_the_saved_layer_changes_no_units_sign(dtype):
    """The bias nearly cancels the product, which half precision cannot hold exactly."""
    x = torch.tensor([[1, 2**-12]], dtype=dtype, requires_grad=True)
    w1, b1, w2 = (torch.ones(shape, dtype=dtype) for shape in ((1, 1, 2), (1, 1), (1, 2, 1)))
    ops.moe_mlp(x, b1, torch.zeros(1, 1, dtype=torch.int64), w1, -b1, w2, None).sum().backward()
    assert x.grad.tolist() == [[2, 2]]
