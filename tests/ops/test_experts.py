import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_close, assert_matches_float64
from tsfast import ops
from tsfast.host.capacity import TooLargeError
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors, evaluate

SAMPLES = all_samples()["moe_mlp"]


def test_golden(target, golden):
    values = {key: value.to(target.device) for key, value in golden("pattern_experts").items()}
    count, hidden, dim = values["w1"].shape
    layer = ops.PatternExperts(dim, count, int(values["top_k"]), hidden).to(target.device).eval()
    layer.load_state_dict({key: values[key] for key in layer.state_dict()})
    z = values["z"].requires_grad_()
    y = layer(z)
    assert_close(layer.affinity, values["affinity"])
    assert_close(layer.aux_loss, values["cluster_loss"], 1e-4)
    assert_close(y, values["y"])
    y.backward(values["dy"])
    for name, leaf in {"z": z, "bases": layer.bases, "w1": layer.w1, "w2": layer.w2}.items():
        assert_close(leaf.grad, values[f"d{name}"], 1e-4)
    assert layer.load.sum() == len(z) * layer.top_k


@given(
    st.integers(0, 400), st.integers(1, 4), st.integers(1, 9), st.integers(1, 9), st.integers(1, 4)
)
def test_any_load_on_any_threads(threads, tokens, k, count, busy, thread_count):
    threads(thread_count)
    sizes = {"batch": tokens, "k": k, "count": count, "busy": min(busy, count)}
    arguments = SAMPLES.arguments(width=50, hidden=40, **sizes)
    assert max(errors(SAMPLES, arguments, "cpu").values()) <= 1e-5


def test_an_idle_expert_gets_exactly_zero(target):
    arguments = convert(SAMPLES.arguments(count=4, busy=1), lambda x: x.to(target.device))
    found = evaluate(ops.moe_mlp, arguments)
    for name in ("w1", "b1", "w2", "b2"):
        assert (
            not found[f"gradient of {name}[0]"][:3].any()
            and found[f"gradient of {name}[0]"][3].any()
        )


@pytest.mark.parametrize("expert", [-1, 3])
def test_an_expert_that_does_not_exist(target, expert):
    if target.device != "cpu":
        pytest.skip("a device-side assertion would end the process")
    arguments = SAMPLES.arguments()
    arguments["experts"][2, 1] = expert
    with pytest.raises(IndexError, match=f"experts holds {expert}"):
        ops.moe_mlp(**arguments)


def test_the_layer_with_its_loss_matches_float64(kernel):
    layer = ops.PatternExperts(12, 5, 2).to(kernel.device)
    assert_matches_float64(layer, [torch.randn(3, 4, 12, device=kernel.device)], kernel.backend)


def test_the_layer_lets_go_of_a_graph_that_backward_has_used():
    layer, x = ops.PatternExperts(8, 2, 1), torch.randn(9, 8)
    y = layer(x)
    y.sum().backward(retain_graph=True)
    assert layer.affinity.grad_fn is not None
    loss = layer.aux_loss
    (y.sum() + loss).backward()
    assert layer.affinity.grad_fn is None and torch.equal(layer.aux_loss, loss)


def test_only_training_adds_noise():
    layer, x = ops.PatternExperts(16, 8, 1, dropout=0.0), torch.randn(200, 16)
    assert not torch.equal(layer(x), layer(x))
    assert torch.equal(layer.eval()(x), layer(x))


def test_a_size_that_cannot_fit_is_refused_with_its_need():
    with pytest.raises(TooLargeError, match=r"needs [\d,.]+ GB"):
        ops.PatternExperts(500_000, 16, 1)
