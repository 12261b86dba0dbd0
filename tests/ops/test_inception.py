"""The Inception block's C++ kernel, on its own and through the layer."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_as_in_float64, assert_matches_float64
from tsfast import ops
from tsfast.ops import inception
from tsfast.reference.inception import inception_conv2d

LAYOUTS = (
    lambda x: x,
    lambda x: x.contiguous(memory_format=torch.channels_last),
    lambda x: x.mT.contiguous().mT,
    lambda x: x.repeat_interleave(2, 3)[..., ::2],
)


def by_kernel(x, bias, *weights):
    if x.dtype is torch.float64:
        return inception_conv2d(x, weights, [bias] * len(weights))
    return inception._inception("cpu", x, list(weights), bias, x.dtype)


@given(st.data())
def test_any_size_kernels_and_layout(isa, threads, data):
    threads(3)
    torch.manual_seed(0)
    batch, inputs, outputs = (data.draw(st.sampled_from([1, 3, 17])) for _ in range(3))
    sides = [data.draw(st.sampled_from([1, 2, 5, 12, 33])) for _ in range(2)]
    taps = data.draw(st.lists(st.tuples(*[st.sampled_from([1, 3, 7])] * 2), min_size=1, max_size=3))
    before, after = (data.draw(st.sampled_from(LAYOUTS)) for _ in range(2))
    weights = [torch.randn(outputs, inputs, *size) for size in taps]
    tensors = torch.randn(batch, inputs, *sides), torch.randn(outputs), *weights

    def laid_out(x, *rest):
        y = by_kernel(before(x), *rest)
        y.register_hook(after)
        return y

    assert_as_in_float64(laid_out, *tensors)


def test_a_batch_that_goes_in_unequal_parts():
    weights = [torch.randn(40, 24, n, n) / 20 for n in (1, 3)]
    assert_as_in_float64(by_kernel, torch.randn(67, 24, 14, 15), torch.randn(40), *weights)


@pytest.mark.parametrize("wanted", range(4))
def test_each_gradient_alone(wanted):
    tensors = [torch.randn(size) for size in ((2, 3, 4, 9), (5,), (5, 3, 1, 1), (5, 3, 5, 5))]

    def of_one(x):
        return by_kernel(*(x if i == wanted else y.to(x.dtype) for i, y in enumerate(tensors)))

    assert_as_in_float64(of_one, tensors[wanted])


def test_nan_stays_in_its_item():
    x = torch.randn(5, 3, 4, 9)
    x[2, 1, 0, 0] = torch.nan
    y = by_kernel(x, None, torch.randn(3, 3, 5, 5))
    assert y.isnan().flatten(1).any(1).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(("kernels", "fourier"), [(6, True), (1, False)])
def test_the_layer_takes_the_cheaper_domain(kernels, fourier):
    layer, x = ops.InceptionConv2d(16, 32, kernels), torch.randn(8, 16, 4, 24)
    assert ("inception" in layer(x).grad_fn.name()) == fourier
    assert_matches_float64(layer, (x,), "cpu")


def test_kernels_that_do_not_fit_are_named():
    x, weight = torch.randn(2, 3, 4, 9), torch.randn(5, 3, 3, 3)
    with pytest.raises(ValueError, match="each weight must have shape"):
        inception.inception_conv2d(x, [weight, weight[:4]], [None, None])
    with pytest.raises(ValueError, match="must be odd"):
        inception.inception_conv2d(x, [weight[..., :2]], [None])
    with pytest.raises(ValueError, match="each bias must have shape"):
        inception.inception_conv2d(x, [weight], [torch.ones(4)])
