import copy

import pytest
import torch
from torch import nn

import tsfast
from tests.compare import assert_close
from tsfast import ops
from tsfast.backends import native
from tsfast.models.encoder import EncoderLayer
from tsfast.ops.core.primitive import Primitive


def trained_layer(dim=12, heads=3, norm="layer"):
    mixer = ops.SelfAttention(dim, heads, 0.1) if heads else ops.FourierMix()
    layer = EncoderLayer(mixer, dim, 101, 0.1, norm)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    layer(1 + torch.randn(4, 5, dim))  # moves BatchNorm's statistics
    return layer.eval()


@pytest.mark.parametrize("norm", ["layer", "batch"])
@pytest.mark.parametrize(
    ("shape", "heads"), [((7, 12, 16), 4), ((1, 1, 3), 1), ((19, 7, 51), 3), ((5, 11, 18), 0)]
)
@pytest.mark.skipif(not native.is_plain(torch.ones(1), None, None), reason="no DLPack C API")
def test_one_call_matches_float64(isa, norm, shape, heads, monkeypatch, threads):
    threads(3)
    layer, x = trained_layer(shape[2], heads, norm), torch.randn(shape[::-1]).permute(2, 1, 0)
    expected = copy.deepcopy(layer).double()(x.double())
    monkeypatch.setattr(Primitive, "__call__", lambda *_: pytest.fail("a stage ran by itself"))
    with torch.no_grad():
        assert_close(layer(x), expected)


def double(_layer, _inputs, output):
    return 2 * output


CHANGES = {
    "a hook": lambda layer: layer.feed_forward.register_forward_hook(double),
    "an inner hook": lambda layer: layer.mixer.qkv.register_forward_hook(double),
    "a pre-hook": lambda layer: layer.mixer.register_forward_pre_hook(lambda _, x: 2 * x[0]),
    "another mixer": lambda layer: setattr(layer, "mixer", nn.Tanh()),
    "another forward": lambda layer: setattr(layer.after_mixer, "forward", torch.add),
    "no bias": lambda layer: setattr(layer.mixer, "out", nn.Linear(12, 12, bias=False).eval()),
    "a parametrization": lambda layer: nn.utils.parametrizations.spectral_norm(layer.mixer.out),
    "dropout left on": lambda layer: layer.after_mixer.train(),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_changed_part_still_counts(change):
    layer, x = trained_layer(), torch.randn(3, 5, 12)
    before = layer(x)
    change(layer)
    results = []
    for gradients in (True, False):
        torch.manual_seed(0)
        with torch.set_grad_enabled(gradients):
            results.append(copy.deepcopy(layer)(x))
    assert_close(results[1], results[0])
    assert not torch.allclose(results[0], before)


def test_the_reference_back_end_runs_no_kernel(monkeypatch):
    layer, x = trained_layer(), torch.randn(3, 5, 12)
    expected = layer(x)
    monkeypatch.setattr(tsfast.backends.native, "cpu_kernels", None)
    with torch.no_grad(), tsfast.use_backend("reference"):
        assert_close(layer(x), expected)
