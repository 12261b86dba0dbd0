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
