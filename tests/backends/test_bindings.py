import pytest
import torch

from tsfast.backends import native
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors


@pytest.mark.parametrize("name", ["spectral_modulate", "moe_mlp", "mmd"])
def test_a_torch_without_the_exchange_api(name, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "__dlpack_c_exchange_api__", None, raising=False)
    kernels = native.open_library.__wrapped__(native.library_path(native.instruction_set()))
    monkeypatch.setattr(native, "cpu_kernels", lambda: kernels)
    samples = all_samples()[name]
    arguments = convert(samples.arguments(), lambda x: torch.stack([x, x], -1)[..., 1])
    assert max(errors(samples, arguments, "cpu").values()) <= samples.tolerance
    with pytest.raises(TypeError, match="wrong dtype"):
        kernels["dropout_forward"](torch.ones(2).int(), None, 0.5, torch.ones(2))


def test_the_quick_check_vouches_only_for_what_it_read():
    x = torch.ones(2, 3)
    assert native.is_plain(x, ("rows", 3), x) and native.is_plain(x, None, None)
    for value in (None, x.double(), x.int(), x.to("meta"), x.to_sparse(), x[0], x.T):
        assert not native.is_plain(value, ("rows", 3), x)
    assert not native.is_plain(x, None, x.half())


@pytest.mark.parametrize("isa", native.INSTRUCTION_SETS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_is_read_exactly_and_rounded_as_torch_rounds(isa, dtype):
    copy = native.open_library(native.library_path(isa))["transposed_copy_forward"]

    def converted(x, to):
        y = torch.empty(1, 19, len(x) // 19, dtype=to)
        copy(x[: y.numel()].view(1, -1, 19), y)
        expected = x[: y.numel()].to(to)
        torch.testing.assert_close(y.mT.flatten(), expected, rtol=0, atol=0, equal_nan=True)

    every = torch.arange(2**16 + 19).to(torch.int16).view(dtype)
    converted(every, torch.float32)
    exact = every.float()
    ties = (exact[1:] / 2 + exact[:-1] / 2).nan_to_num(65520.0)
    nearby = [ties.nextafter(torch.tensor(limit)) for limit in (-torch.inf, torch.inf)]
    any_bits = torch.randint(2**32, (2**16,), generator=torch.Generator().manual_seed(0))
    edge = torch.tensor([65519.99, 65520.0, -65520.0])
    converted(torch.cat([edge, exact, ties, *nearby, any_bits.int().view(torch.float32)]), dtype)
