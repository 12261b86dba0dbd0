import pytest
import torch

from tsfast import ops


def test_accurate_at_steps_in_the_millions(target):
    t, omega, phase = 9_000_001 + torch.arange(40), 3 * torch.rand(9), torch.randn(9)
    angle = t[:, None] * omega.double() + phase.double()
    y = ops.periodic_embed(*(x.to(target.device) for x in (t, omega, phase))).cpu()
    assert (y - torch.stack([angle.cos(), angle.sin()], 2).flatten(1)).abs().max() < 1e-5


def test_few_frequencies_repeat_with_their_own_phases():
    layer = ops.PeriodicEmbedding(12, [0.5, 0.25], origin=1000)
    assert layer.omega.tolist() == [0.5, 0.25] * 3 and len(layer.phase[::2].unique()) == 3
    assert torch.equal(
        layer(torch.tensor([1003])), ops.periodic_embed(torch.tensor([3]), layer.omega, layer.phase)
    )
    with pytest.raises(ValueError, match="d_model is 3"):
        ops.PeriodicEmbedding(3, [0.5])
