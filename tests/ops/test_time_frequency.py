import pytest
import torch

from tests.compare import assert_close, assert_matches_float64
from tsfast import ops


@pytest.mark.parametrize("kind", ["shared", "individual", "gated"])
@pytest.mark.parametrize("n_fft", [(8, 16), 7])
def test_matches_float64_at_a_length_that_no_hop_divides(target, kind, n_fft):
    layer = ops.TimeFrequencyEncoder(19, 3, n_fft, kind, rank=2, num_kernels=2, dropout=0.2)
    x, total = torch.randn(2, 2, 19, 3, device=target.device)
    assert_matches_float64(layer.to(target.device), [x, total], target.backend, 1e-5)
    expected = layer.eval()(x, total)
    with torch.no_grad():
        assert_close(layer(x, total), expected)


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
    monkeypatch.setattr(ops.time_frequency, "analyze", None)  # the first of the separate stages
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
    monkeypatch.setattr(layer, "has_single_call", False)
    with torch.no_grad():
        assert_close(layer(x, total), expected)


def test_the_single_pass_compiles():
    layer, x = ops.TimeFrequencyEncoder(19, 2, 8, "individual"), torch.randn(40, 19, 2)
    torch.compiler.reset()
    results = [
        (y := run(x), *torch.autograd.grad(y.sum(), [*layer.parameters()]))
        for run in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager"))
    ]
    for plain, compiled in zip(*results, strict=True):
        assert_close(compiled, plain)
