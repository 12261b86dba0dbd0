"""The C++ attention kernel gives a learned bias its gradient."""

import pytest
import torch

from tests.compare import assert_close
from tsfast import ops, reference


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(("queries", "keys"), [(5, 7), (70, 130), (130, 100)])
def test_a_learned_bias_gets_its_gradient_from_the_kernel(isa, causal, queries, keys):
    q, k, v = (torch.randn(2, 3, tokens, 16) for tokens in (queries, keys, keys))
    bias, incoming = torch.randn(3, queries, keys, requires_grad=True), torch.randn_like(q)
    ours, theirs = (x.dot_product_attention(q, k, v, bias, 0.0, causal) for x in (ops, reference))
    assert "dot_product_attention" in ours.grad_fn.name()
    assert_close(*(torch.autograd.grad(y, bias, incoming)[0] for y in (ours, theirs)))
