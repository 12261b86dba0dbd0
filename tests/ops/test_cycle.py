import torch

from tsfast import ops


def test_gather_subtract_and_add(target):
    layer = ops.RecurrentCycle(3, 1).to(target.device)
    layer.load_state_dict({"data": torch.tensor([[1.0], [2], [4]])})
    index, x = (
        torch.tensor([-1, 7], device=target.device),
        torch.ones(2, 4, 1, device=target.device),
    )
    gathered = layer(index, 4)
    assert gathered[..., 0].tolist() == [[4, 1, 2, 4], [2, 4, 1, 2]]
    assert torch.equal(layer.subtract(x, index), x - gathered)
    assert torch.equal(layer.add(x, index), x + gathered)
    gathered.sum().backward()
    assert layer.data.grad[:, 0].tolist() == [2, 3, 3]


def test_subtract_and_add_use_the_forward_of_a_subclass():
    class Raised(ops.RecurrentCycle):
        def forward(self, index, length):
            return super().forward(index, length) + 1

    layer, x, index = Raised(3, 1), torch.zeros(2, 4, 1), torch.arange(2)
    assert torch.equal(layer.subtract(x, index), x - 1)
    assert torch.equal(layer.add(x, index), x + 1)
