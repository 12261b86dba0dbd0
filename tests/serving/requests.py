"""Shows whether a plan served a request."""

import torch
from torch.testing import assert_close

from tsfast.serving.server import Server


def by_a_plan(frozen, *args, **kwargs):
    """The result of a request, which must not reach the model's own code."""
    own_code, Server._by_own_code = Server._by_own_code, None
    try:
        return frozen(*args, **kwargs)
    finally:
        Server._by_own_code = own_code


def assert_served(frozen, model, *args):
    with torch.no_grad():
        assert_close(by_a_plan(frozen, *args), model.eval()(*args), rtol=1e-4, atol=1e-4)
