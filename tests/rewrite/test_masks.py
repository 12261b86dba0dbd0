"""Under `shared_masks`, a mask depends on the seed and the element's logical position alone."""

import contextlib
import threading

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.compare import assert_close
from tsfast import ops
from tsfast.ops.dropout import renumbering
from tsfast.rewrite.masks import shared_masks, torch_masks


def seeded(function, *args, **kwargs):
    torch.manual_seed(1)
    return function(*args, **kwargs)


def scoped(function):
    def call(*args, **kwargs):
        with shared_masks(any_size=True):
            return function(*args, **kwargs)

    return call


shapes = st.lists(st.sampled_from([1, 2, 3, 7, 16, 19]), min_size=1, max_size=4)


@given(shapes, st.randoms(), st.sampled_from(["plain", "in place", "strided", "expanded"]))
def test_any_layout_gets_the_kernels_mask_and_torchs_strides(shape, random, form):
    x = torch.randn(shape).permute(random.sample(range(len(shape)), len(shape)))
    x = {"strided": x[..., ::2], "expanded": x[:1].expand_as(x)}.get(form, x)
    wanted, strides = seeded(ops.dropout, x.contiguous(), 0.4), F.dropout(x, 0.4).stride()
    y = seeded(scoped(F.dropout), x, 0.4, inplace=form == "in place")
    assert torch.equal(y, wanted) and (y is x) == (form == "in place")
    assert all(n == 1 or a == b for n, a, b in zip(y.shape, y.stride(), strides, strict=True))


FUSED = {
    "dropout": (ops.dropout, lambda x: (x,)),
    "activation": (ops.activation_dropout, lambda x: (x, "identity")),
    "residual": (ops.residual_dropout, lambda x: (torch.zeros_like(x), x)),
}


@pytest.mark.parametrize("name", FUSED)
@given(shapes, st.randoms())
def test_a_kernel_numbers_a_transposed_slice_as_the_whole(isa, name, shape, random):
    (op, arguments), whole = FUSED[name], torch.randn(shape)
    axes, axis = tuple(random.sample(range(len(shape)), len(shape))), random.randrange(len(shape))
    start, step = random.randrange(shape[axis]), random.choice([1, 2])

    def part(x):
        return x[(*[slice(None)] * axis, slice(start, None, step))].permute(axes)

    x, cut = part(whole).contiguous().requires_grad_(), (axis, shape[axis], start, step)
    wanted = part(seeded(ops.dropout, whole, 0.4))
    for second_derivative in (False, True):  # which runs the definition
        y = seeded(renumbering(op), *arguments(x), p=0.4, axes=axes, cut=cut)
        assert_close(y, wanted)
        assert_close(torch.autograd.grad(y, x, x, create_graph=second_derivative)[0], wanted)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_the_dropout_within_torchs_layers_is_shared(mode):
    x, lstm = torch.randn(3, 5, 4), nn.LSTM(4, 6, 3, batch_first=True, dropout=0.4)
    with mode():
        wanted = seeded(ops.lstm, x, list(lstm.parameters()), p=0.4)[0]
        assert_close(seeded(scoped(lstm), x)[0], wanted)
        heads = [x[None]] * 3
        found = seeded(scoped(F.scaled_dot_product_attention), *heads, dropout_p=0.4)
        assert_close(found, seeded(ops.dot_product_attention, *heads, p=0.4))


@pytest.mark.parametrize("count", [100, 10_000])
def test_by_default_only_large_tensors_get_our_masks(count):
    x, other = torch.randn(count), F.dropout if count == 100 else ops.dropout
    with shared_masks():
        found = seeded(F.dropout, x, 0.3)
    assert torch.equal(found, seeded(other, x, 0.3))


def test_all_else_keeps_torchs_masks():
    x, found = torch.randn(100), []
    wanted = seeded(F.dropout, x)
    with shared_masks(any_size=True):
        assert not torch.equal(seeded(F.dropout, x), wanted)
        thread = threading.Thread(target=lambda: found.append(seeded(F.dropout, x)))
        thread.start()
        thread.join()
        with torch_masks():
            found.append(seeded(F.dropout, x))
        with tsfast.use_backend("reference"):
            found.append(seeded(F.dropout, x))
        with pytest.raises(RuntimeError, match="between 0 and 1"):
            torch.dropout(x, 1.5, True)
    assert all(torch.equal(y, wanted) for y in [*found, seeded(F.dropout, x)])


class Recomputing(torch.autograd.Function):
    @staticmethod
    def forward(ctx, function, x):
        ctx.function, ctx.x, ctx.state = function, x, torch.get_rng_state()
        return function(x)

    @staticmethod
    def backward(ctx, grad):
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.set_rng_state(ctx.state)
            ctx.function(x := ctx.x.detach().requires_grad_()).backward(grad)
        return None, x.grad


def recomputed_by_hooks(function, x):
    state, saved = torch.get_rng_state(), []

    def unpack(number):
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.set_rng_state(state)
            again = []
            with torch.autograd.graph.saved_tensors_hooks(again.append, lambda _: None):
                function(x)
        return again[number].detach()

    with torch.autograd.graph.saved_tensors_hooks(
        lambda _: saved.append(0) or len(saved) - 1, unpack
    ):
        return function(x)


CHECKPOINTS = {
    "reentrant": lambda f, x: checkpoint(f, x, use_reentrant=True),
    "not reentrant": lambda f, x: checkpoint(f, x, use_reentrant=False),
    "custom": Recomputing.apply,
    "by hooks": recomputed_by_hooks,
}


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("inner", CHECKPOINTS)
@pytest.mark.parametrize("outer", [*CHECKPOINTS][:3])
@pytest.mark.parametrize("backward_in_scope", [False, True])
def test_both_passes_of_a_checkpoint_draw_one_mask(outer, inner, backward_in_scope):
    """Each level has an inline dropout, and one in a scope of its own, as a submodule has."""

    def both(x):
        return F.dropout(scoped(F.dropout)(x, 0.2), 0.2)

    block = scoped(lambda x: CHECKPOINTS[inner](both, both(x)))
    model = scoped(lambda x: CHECKPOINTS[outer](lambda x: block(both(x)), both(x)))
    x = torch.ones(300, requires_grad=True)
    y = seeded(model, x)
    (scoped(y.sum().backward) if backward_in_scope else y.sum().backward)()
    assert_close(x.grad, y)
    if inner != "by hooks":
        assert_close(seeded(torch.no_grad()(model), x), y)
