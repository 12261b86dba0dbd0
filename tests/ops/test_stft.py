import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_close
from tsfast import ops


@given(st.integers(2, 40), st.integers(1, 20), st.integers(1, 90))
def test_equals_torch_and_inverts_at_any_length(n_fft, hop, extra):
    hop, length = min(hop, n_fft // 2), n_fft // 2 + extra
    x, window = torch.randn(2, length, 3), torch.ones(n_fft)
    spec = ops.stft(x, n_fft, hop)
    assert_close(spec[1], torch.stft(x[1].T, n_fft, hop, window=window, return_complex=True))
    assert_close(ops.istft(spec, n_fft, hop, length), x)
    if spec.shape[3] > 1:
        assert_close(
            ops.istft(spec, n_fft, hop)[1].T, torch.istft(spec[1], n_fft, hop, window=window)
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_fft": 8, "hop": 9}, "skips steps"),
        ({"n_fft": 8, "hop": 8}, "cover 20 steps"),
        ({"n_fft": 64}, "longer series than 23"),
        ({"n_fft": 1}, "at least 2"),
    ],
)
def test_a_layer_that_cannot_be_inverted_is_refused_when_built(options, cause):
    with pytest.raises(ValueError, match=cause):
        ops.TimeFrequencyEncoder(23, 2, **options)
