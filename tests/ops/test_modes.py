"""FEDformer's blocks."""

import pytest
import torch

from tests.compare import assert_close
from tsfast import ops


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("key_modes", [None, [0, 2]], ids=["self", "cross"])
def test_the_modes_move_to_their_places(key_modes, dtype):
    staying, moving = (
        ops.FourierModes(4, 2, [3, 5], places, key_modes).to(dtype) for places in (None, [1, 2])
    )
    moving.load_state_dict(staying.state_dict())
    x, memory = torch.randn(2, 3, 16, 4, dtype=dtype)
    expected = torch.zeros(3, 9, 4, dtype=dtype.to_complex())
    expected[:, [1, 2]] = torch.fft.rfft(staying(x, memory), dim=1)[:, [3, 5]]
    assert_close(torch.fft.rfft(moving(x, memory), dim=1), expected)
    assert moving(x[:0], memory[:0]).shape == (0, 16, 4)
