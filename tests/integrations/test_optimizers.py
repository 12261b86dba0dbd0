"""Inside `tsfast.accelerating()`, Adam gives torch's own result or torch's own error."""

import contextlib

import pytest
import torch
from torch import nn

import tsfast


def unchanged(optimizer, a, b):
    pass


def state(name, change):
    def apply(optimizer, a, b):
        optimizer.state[a][name] = change(optimizer.state[a][name])

    return apply


def gradient(change):
    return lambda optimizer, a, b: setattr(a, "grad", change(a.grad))


def by_columns(x):
    return x.T.contiguous().T


def in_inference_mode(x):
    with torch.inference_mode():
        return x.clone()


CHANGES = {
    "nothing": unchanged,
    "a longer state": state("exp_avg", lambda x: x.repeat(2, 1)),
    "a shorter state": state("exp_avg_sq", lambda x: x[:2].clone()),
    "a reshaped state": state("exp_avg", lambda x: x.reshape(20, 6)),
    "a transposed state": state("exp_avg", by_columns),
    "a wider state": state("exp_avg_sq", torch.Tensor.double),
    "a state from inference mode": state("exp_avg", in_inference_mode),
    "an integer step": state("step", torch.Tensor.long),
    "a transposed gradient": gradient(by_columns),
    "an expanded gradient": gradient(lambda x: x[:1].expand(6, 20)),
    "a sparse gradient": gradient(torch.Tensor.to_sparse),
    "a compressed gradient": gradient(torch.Tensor.to_sparse_csr),
    "a weight as a gradient": lambda optimizer, a, b: setattr(b, "grad", a.detach()),
    "a weight twice": lambda optimizer, a, b: optimizer.param_groups[0].update(params=[a, a]),
    "tied weights": lambda optimizer, a, b: setattr(b, "data", a.data),
    "a weight with holes": lambda optimizer, a, b: setattr(a, "data", a.repeat(1, 2)[:, ::2]),
    "a shared step": lambda optimizer, a, b: optimizer.state[b].update(
        step=optimizer.state[a]["step"]
    ),
    "a tensor as the rate": lambda optimizer, a, b: optimizer.param_groups[0].update(
        lr=torch.tensor(0.3)
    ),
    "a scaler's attributes": lambda optimizer, a, b: setattr(optimizer, "found_inf", torch.ones(1)),
}


def outcome(context, change, where):
    """The weights after three steps, or the error. The change comes just before the second."""
    torch.manual_seed(0)
    a, b = (nn.Parameter(torch.randn(6, 20)) for _ in range(2))
    optimizer = torch.optim.AdamW([a, b], 0.1)
    with context as summary:
        try:
            for now in (unchanged, change, unchanged):
                a.grad, b.grad = torch.randn(2, 6, 20)
                act = lambda *_, now=now: now(optimizer, a, b)  # noqa: E731
                with optimizer.register_step_pre_hook(act if where == "hook" else lambda *_: None):
                    optimizer.step(act if where == "closure" else None)
        except (RuntimeError, AssertionError) as error:
            return repr(error), summary
    return (a, b), summary


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("where", ["hook", "closure"])
@pytest.mark.parametrize("name", CHANGES)
def test_the_fused_update_runs_only_where_it_equals_torchs(name, where):
    expected, _ = outcome(contextlib.nullcontext(), CHANGES[name], where)
    found, summary = outcome(tsfast.accelerating(quiet=True), CHANGES[name], where)
    assert "fused update" in str(summary)  # the first step
    if isinstance(expected, str):
        assert found == expected
    else:
        torch.testing.assert_close(found, expected)
        assert ("unchanged, as" in str(summary)) == (name != "nothing")


def test_a_compiled_step_gives_the_same_weights():
    weights = [nn.Parameter(torch.ones(5)) for _ in range(2)]
    for weight in weights:
        weight.grad = torch.arange(5.0)
    torch.optim.Adam(weights[:1]).step()
    with tsfast.accelerating(quiet=True):
        torch.compile(torch.optim.Adam(weights[1:]).step, backend="eager")()
    torch.testing.assert_close(*weights)
