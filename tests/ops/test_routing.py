import pytest
import torch

from tests.compare import assert_close
from tsfast import ops


def test_ties_go_to_the_lower_index(target):
    scores = torch.tensor([[1.0, 2, 2, 0, 2], [0, -0.0, 0, 0, 0]], device=target.device)
    weights, experts = ops.topk_route(scores, 2)
    assert experts.tolist() == [[1, 2], [0, 1]] and weights.tolist() == [[0.5, 0.5]] * 2
    assert ops.topk_route(scores, 1)[1].tolist() == [[1], [0]]


def test_masked_scores_are_each_chosen_once(target):
    scores = torch.tensor([[-torch.inf, 1, -torch.inf]], device=target.device)
    weights, experts = ops.topk_route(scores, 3)
    assert experts.tolist() == [[1, 0, 2]] and weights.tolist() == [[1, 0, 0]]


def test_the_fused_pass_equals_its_two_halves(kernel):
    z, bases = torch.randn(9, 8, device=kernel.device), torch.randn(8, 8, device=kernel.device)
    affinity, weights, experts = ops.subspace_route(z, bases, 4, 2)
    assert_close(affinity, ops.subspace_affinity(z, bases, 4))
    expected = ops.topk_route(affinity, 2)
    assert torch.equal(experts, expected[1])
    assert_close(weights, expected[0])


def test_limits_are_named():
    with pytest.raises(ValueError, match="k is 4, but there are only 3"):
        ops.topk_route(torch.ones(2, 3), 4)
    with pytest.raises(ValueError, match="at most 256"):
        ops.topk_route(torch.ones(2, 257), 1)
