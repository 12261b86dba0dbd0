"""The Triton kernels over several steps, in which the calls get their plans, and far in memory."""

import pytest
import torch

import tsfast
from tests.compare import assert_close
from tests.models.small import loss_curve
from tests.targets import TRITON
from tsfast.samples import triton_samples
from tsfast.samples.comparison import convert, errors, kernel_masks
from tsfast.samples.declaration import tensors_in

SAMPLES = triton_samples()


@pytest.fixture(params=TRITON, ids=str)
def kernel(request):
    with tsfast.use_backend("triton"):
        yield request.param


@pytest.mark.parametrize(
    "name", ["timeemb", "tfdnet-ik", "tfdnet-mk", "tfps", "fourier-transformer", "composed"]
)
def test_training_follows_the_loss_of_the_reference(name, kernel):
    fused = loss_curve(name, steps=3, batch=2, device=kernel.device)
    with tsfast.use_backend("reference"), kernel_masks("triton"):
        assert_close(fused, loss_curve(name, steps=3, batch=2, device=kernel.device), 1e-3)


@pytest.mark.parametrize("samples", SAMPLES.values(), ids=SAMPLES)
def test_offsets_beyond_32_bits(samples, kernel):
    """The stride fits in 32 bits, and the offset of the last sample does not."""
    arguments = convert(samples.arguments(batch=3), lambda x: x.to(kernel.device))
    first = tensors_in(arguments)[0]

    def spread(x):
        if x.shape != first.shape or not torch.equal(x, first):
            return x
        step = 2**31 // (2 if x.is_complex() else 1) // (len(x) - 1) + 16
        storage = x.new_empty(step * (len(x) - 1) + x[0].numel())  # untouched pages take no memory
        return storage.as_strided(x.shape, (step, *x.contiguous().stride()[1:])).copy_(x)

    assert max(errors(samples, convert(arguments, spread), "triton").values()) <= samples.tolerance
