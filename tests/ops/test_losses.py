import torch

from tsfast import ops


def test_frequency_loss_of_a_constant_error(target):
    """All of it is in bin 0, whose modulus is H times the error."""
    pred = torch.full((2, 6, 3), 2.0, device=target.device)
    loss = ops.frequency_loss(pred, torch.zeros_like(pred), 0.25)
    assert abs(float(loss) - (0.25 * 2 + 0.75 * 4)) < 1e-5


def test_a_perfect_forecast_has_zero_gradient(target):
    pred = torch.randn(2, 6, 3, device=target.device, requires_grad=True)
    ops.frequency_loss(pred, pred.detach(), 0.75).backward()
    assert not pred.grad.any()
