import pytest
import torch

from tests.compare import assert_close, assert_matches_float64
from tests.targets import TRITON
from tsfast import ops
from tsfast.ops import lowrank, time_frequency_scale
from tsfast.ops.time_frequency_plan import Path


@pytest.mark.parametrize("kind", ["shared", "individual", "gated"])
@pytest.mark.parametrize("n_fft", [(8, 16), 7])
def test_matches_float64_at_a_length_that_no_hop_divides(target, kind, n_fft, monkeypatch):
    monkeypatch.setattr("tsfast.ops.time_frequency_plan._MOST_SMALL", 0)  # so in stages
    layer = ops.TimeFrequencyEncoder(19, 3, n_fft, kind, rank=2, num_kernels=2, dropout=0.2)
    x, total = torch.randn(2, 2, 19, 3, device=target.device)
    assert_matches_float64(layer.to(target.device), [x, total], target.backend, 1e-5)
    expected = layer.eval()(x, total)
    with torch.no_grad():
        assert_close(layer(x, total), expected)


@pytest.mark.parametrize("target", TRITON, indirect=True, ids=str)
@pytest.mark.parametrize(
    ("kind", "batch", "length", "channels", "n_fft", "hop"),
    [
        ("shared", 1, 2, 1, 2, None),
        ("shared", 1, 140, 1, 8, None),  # several tiles of frames
        # Several tiles of bins and of a hop's steps.
        pytest.param("shared", 1, 50, 2, 70, 17, marks=pytest.mark.slow),
        ("individual", 1, 9, 17, 4, 1),
        ("gated", 2, 70, 1, 4, None),
        ("gated", 1, 20, 2, 18, 5),
        ("unformed", 2, 19, 3, 6, None),
    ],
)
def test_the_triton_scale_at_awkward_sizes(
    target, kind, batch, length, channels, n_fft, hop, monkeypatch
):
    monkeypatch.setattr(lowrank, "is_worth_forming", lambda *_: kind != "unformed")
    monkeypatch.setattr("tsfast.kernels.bins._SHORTEST_PART", 1)  # sums are cut in parts
    kind = kind.replace("unformed", "individual")
    layer = ops.TimeFrequencyEncoder(length, channels, n_fft, kind, 2, 3, 0.2, hop)
    x = torch.randn(batch, length, channels, device=target.device)
    torch.use_deterministic_algorithms(True)  # fresh memory holds NaN
    try:
        assert_matches_float64(layer.to(target.device), [x], "triton", 1e-5)
    finally:
        torch.use_deterministic_algorithms(False)


def test_many_gated_kernels_run_in_stages(isa):
    layer, x = ops.TimeFrequencyEncoder(40, 3, 8, "gated", None, 9, 0.2), torch.randn(20, 40, 3)
    assert layer.plan(x).path is Path.STAGES
    assert_matches_float64(layer, [x], "cpu", 1e-5)


def test_weights_start_as_xavier_fills_a_complex_tensor():
    weight = ops.TimeFrequencyEncoder(256, 1, 8).scales[0].weight
    expected = torch.nn.init.xavier_normal_(torch.empty(5, 65, 65, dtype=torch.complex64))
    assert weight.std().item() == pytest.approx(expected.real.std().item(), rel=0.03)


@pytest.mark.parametrize(
    ("kind", "batch", "channels", "n_fft"),
    [
        ("shared", 11, 3, 7),
        ("shared", 100, 5, (8, 16)),
        ("individual", 33, 1, 6),
        ("individual", 131, 4, (8, 16)),
        ("gated", 11, 3, 7),
        ("gated", 100, 5, (8, 16)),
    ],
)
def test_many_series_take_the_single_pass(isa, kind, batch, channels, n_fft, threads, monkeypatch):
    monkeypatch.setattr(time_frequency_scale, "stft_primitive", None)  # the first separate stage
    threads(3)
    layer = ops.TimeFrequencyEncoder(75, channels, n_fft, kind, rank=2, dropout=0.2)
    x, total = torch.randn(2, batch, 75, channels)
    assert_matches_float64(layer, [x, total], "cpu", 1e-5)
    expected = layer.eval()(x, total)
    for chosen in layer.parameters():  # each gradient alone
        (both,) = torch.autograd.grad(expected.sum(), chosen, retain_graph=True)
        layer.requires_grad_(False)
        chosen.requires_grad_()
        assert torch.equal(torch.autograd.grad(layer(x, total).sum(), chosen)[0], both)
        layer.requires_grad_()
    with torch.no_grad():
        assert_close(layer(x, total), expected)


@pytest.mark.parametrize("kind", ["shared", "gated"])
@pytest.mark.parametrize("batch", [0, 1, 3])
def test_few_series_take_the_single_pass_with_a_small_kernel(isa, kind, batch):
    layer, x = ops.TimeFrequencyEncoder(19, 1, 7, kind, dropout=0.2), torch.randn(batch, 19, 1)
    assert layer.plan(x).path is (Path.ONE_PASS if batch else Path.STAGES)
    assert_matches_float64(layer, [x], "cpu", 1e-5)


def test_the_single_pass_compiles():
    layer, x = ops.TimeFrequencyEncoder(19, 2, 8, "individual"), torch.randn(40, 19, 2)
    torch.compiler.reset()
    results = [
        (y := run(x), *torch.autograd.grad(y.sum(), [*layer.parameters()]))
        for run in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager"))
    ]
    for plain, compiled in zip(*results, strict=True):
        assert_close(compiled, plain)


@pytest.mark.parametrize(
    ("batch", "length", "path", "reason"),
    [
        (2, 160, Path.STAGES, "too few series"),
        (2, 64, Path.ONE_PASS, "cache"),
        (40, 64, Path.ONE_PASS, "cache"),
        (40, 900, Path.STAGES, "L2"),
    ],
)
def test_the_planner_names_the_path_and_the_reason(batch, length, path, reason):
    plan = ops.TimeFrequencyEncoder(length, 3, 8).plan(torch.empty(batch, length, 3))
    assert plan.path is path and reason in plan.reason


@pytest.mark.parametrize("kind", ["shared", "individual", "gated"])
def test_the_single_pass_has_its_gradient_with_a_graph_too(kind):
    layer = ops.TimeFrequencyEncoder(19, 2, 8, kind, dropout=0.3)
    leaves = [torch.randn(40, 19, 2, requires_grad=True), *layer.parameters()]
    loss = layer(leaves[0]).square().sum()
    for pair in zip(
        *(torch.autograd.grad(loss, leaves, None, True, g) for g in (False, True)), strict=True
    ):
        assert_close(*pair, 1e-4)


@pytest.mark.parametrize("kind", ["shared", "individual", "gated"])
def test_weights_at_an_odd_offset_of_a_flat_buffer(target, kind):
    layer = ops.TimeFrequencyEncoder(19, 3, 8, kind).to(target.device)
    x = torch.randn(2, 19, 3, device=target.device)
    expected = [y := layer(x), *torch.autograd.grad(y.sum(), [*layer.parameters()])]
    for weight in layer.parameters():
        weight.data = torch.cat([weight.new_zeros(1), weight.data.flatten()])[1:].view_as(weight)
    actual = [y := layer(x), *torch.autograd.grad(y.sum(), [*layer.parameters()])]
    for pair in zip(actual, expected, strict=True):
        assert_close(*pair)
