"""The Triton kernels over several steps, in which the calls get their plans, and far in memory."""

import pytest
import torch

import tsfast
from tests.compare import assert_close
from tests.models.small import loss_curve
from tests.targets import TRITON, case, triton_samples
from tsfast.ops.lowrank import lowrank_bin_matmul_primitive
from tsfast.ops.residual import rms_norm
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves
from tsfast.samples.comparison import convert, errors, evaluate, kernel_masks, to_double

SAMPLES = triton_samples()


@pytest.fixture(params=TRITON, ids=str)
def kernel(request):
    with tsfast.use_backend("triton"):
        yield request.param


TRAINED = "timeemb", "tfdnet-ik", "tfdnet-mk", "tfps", "fourier-transformer", "composed"


@pytest.mark.parametrize("name", [case(name, slow=name != "timeemb") for name in TRAINED])
def test_training_follows_the_loss_of_the_reference(name, kernel):
    fused = loss_curve(name, steps=3, batch=2, device=kernel.device)
    with tsfast.use_backend("reference"), kernel_masks("triton"):
        assert_close(fused, loss_curve(name, steps=3, batch=2, device=kernel.device), 1e-3)


@pytest.mark.parametrize("samples", SAMPLES.values(), ids=SAMPLES)
def test_offsets_beyond_32_bits(samples, kernel):
    """The stride fits in 32 bits, and the offset of the last sample does not."""
    arguments = convert(samples.arguments(batch=3), lambda x: x.to(kernel.device))
    first = leaves(arguments)[0]

    def spread(x):
        if x.shape != first.shape or not torch.equal(x, first):
            return x
        step = 2**31 // (2 if x.is_complex() else 1) // (len(x) - 1) + 16
        storage = x.new_empty(step * (len(x) - 1) + x[0].numel())  # untouched pages take no memory
        return storage.as_strided(x.shape, (step, *x.contiguous().stride()[1:])).copy_(x)

    assert max(errors(samples, convert(arguments, spread), "triton").values()) <= samples.tolerance


@pytest.mark.parametrize("width", [1, 37])
def test_the_rms_norm(width, kernel):
    x, weight = (torch.randn(*rows, width, device=kernel.device) for rows in ([70], []))
    arguments = {"x": (x + 1).requires_grad_(), "weight": weight.requires_grad_()}
    found = evaluate(lambda x, weight: rms_norm(x, weight, 0.1, x.dtype), arguments)
    exact = evaluate(
        lambda x, weight: torch.rms_norm(x, [width], weight, 0.1), convert(arguments, to_double)
    )
    for name, value in exact.items():
        assert_close(found[name], value, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("matrices", [2, 7])
def test_a_low_rank_kernel_in_several_pieces(matrices, dtype, kernel, monkeypatch):
    """Of some of the channels in one bin, and of all of them in some bins."""
    monkeypatch.setattr("tsfast.kernels.lowrank._PIECE", matrices * 5 * 5)
    monkeypatch.setattr("tsfast.kernels.lowrank._MOST_LAUNCH_BOUND", 0)
    given = SAMPLES["lowrank_bin_matmul"].arguments(channels=3, bins=3, frames=5)
    pairs = convert(given, lambda x: torch.view_as_real(x).to(kernel.device, dtype))
    run = lowrank_bin_matmul_primitive
    found = evaluate(lambda **x: run("triton", *x.values(), False, False), pairs)
    exact = evaluate(lambda **x: run.definition(*x.values()), convert(pairs, to_double))
    for name, value in exact.items():
        assert relative_error(found[name], value) <= (1e-5 if dtype is torch.float32 else 1e-2)


def test_what_gated_experts_save_for_backward_does_not_grow_with_k(kernel):
    def saved_values(k):
        arguments = SAMPLES["moe_mlp"].arguments(batch=9, k=k, width=49, gated=True, bias=False)
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
            tsfast.ops.moe_mlp(**convert(arguments, lambda x: x.to(kernel.device)))
        return sum(x.numel() for x in saved if x.is_floating_point()) - arguments["weights"].numel()

    assert saved_values(1) == saved_values(3) > 0
