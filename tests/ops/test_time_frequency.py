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
