import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_close
from tsfast import ops
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors

SAMPLES = all_samples()["spectral_modulate"]


@pytest.mark.parametrize("isa", ["avx512", "avx2", "baseline"])
def test_every_fft_length(isa, monkeypatch):
    from tsfast.backends.native import INSTRUCTION_SETS

    if isa not in INSTRUCTION_SETS:
        pytest.skip(f"this CPU lacks {isa}")
    monkeypatch.setenv("TSFAST_CPU_ISA", isa)
    for length in [*range(1, 70), 96, 143, 192, 336, 509, 512, 720, 1018, 2880]:
        arguments = SAMPLES.arguments(batch=2, length=length, channels=3)
        assert max(errors(SAMPLES, arguments, "cpu").values()) <= 1e-5, length


@given(
    st.integers(0, 6),
    st.integers(2, 130),
    st.integers(1, 330),
    st.lists(st.integers(1, 9), max_size=4),
)
def test_any_shape_on_two_threads(threads, batch, length, channels, slots):
    threads(2)
    arguments = SAMPLES.arguments(batch=batch, length=length, channels=channels, slots=slots)
    assert max(errors(SAMPLES, arguments, "cpu").values()) <= 1e-5


@pytest.mark.parametrize("slot", [-1, 3, 2**40])
def test_an_index_outside_its_bank(target, slot):
    if target.device != "cpu":
        pytest.skip("a device-side assertion would end the process")
    arguments = convert(SAMPLES.arguments(slots=(4, 3)), torch.clone)
    arguments["index"][2, 1] = slot
    with pytest.raises(IndexError, match=rf"index\[:, 1\] holds {slot}; expected 0 to 2"):
        ops.spectral_modulate(**arguments)


def test_slots_follow_time_also_before_the_origin():
    layer = ops.SpectralEmbedding(8, 2, slots=((24, 1), (7, 24)))
    for bank in layer.banks:
        torch.nn.init.normal_(bank)
    x, index = torch.randn(3, 8, 2), torch.tensor([[23, 6], [1, 1], [0, 0]])
    expected = ops.spectral_modulate(x, list(layer.banks), index, layer.weight)
    assert_close(layer(x, torch.tensor([-1, 25, 168])), expected)
    with pytest.raises(ValueError, match="time is needed"):
        layer(x)


def test_without_the_filter_nothing_changes():
    x = torch.randn(3, 9, 2)
    assert_close(ops.SpectralEmbedding(9, 2, use_filter=False)(x, torch.arange(3)), x)


def test_nan_reaches_only_its_own_slot_of_a_banks_gradient(target):
    arguments = convert(SAMPLES.arguments(slots=(4,)), lambda x: x.to(target.device))
    arguments["index"][:, 0] = torch.arange(3)
    y = ops.spectral_modulate(**arguments)
    incoming = torch.ones_like(y)
    incoming[1, :, 2] = torch.nan
    spoiled = torch.autograd.grad(y, arguments["banks"], incoming)[0].isnan().any(2)
    assert spoiled.nonzero().tolist() == [[1, 2]]


@pytest.mark.parametrize("length", [15, 96])
def test_an_embedding_that_starts_as_the_identity_learns(length):
    layer, time = ops.SpectralEmbedding(length, 3, init="identity"), torch.arange(4)
    x, optimizer = torch.randn(4, length, 3), torch.optim.SGD(layer.parameters(), 0.1)
    assert torch.allclose(layer(x, time), x, atol=1e-5)
    for _ in range(2):
        layer(x, time).square().mean().backward()
        optimizer.step()
    assert layer.banks[0].abs().max() > 1e-6


def test_normalized_uses_the_forward_of_a_subclass():
    class Doubled(ops.SpectralEmbedding):
        def forward(self, x, time=None):
            return 2 * super().forward(x, time)

    x = torch.randn(2, 12, 3)
    y, mean, std = Doubled(12, 3, init="identity").normalized(x, torch.arange(2))
    torch.testing.assert_close(y, 2 * (x - mean) / std)
