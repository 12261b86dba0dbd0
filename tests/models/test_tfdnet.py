import pytest
import torch

from tests.compare import assert_close, assert_matches_float64, assert_matches_golden
from tests.models.small import inputs, small_model
from tests.targets import TARGETS, case
from tsfast.models import TFDNet


@pytest.mark.parametrize("mode", ["ik", "mk"])
@pytest.mark.parametrize(
    "target", [case(x, slow=x.backend == "triton") for x in TARGETS], indirect=True
)
def test_golden(target, golden, mode, monkeypatch):
    if target.backend == "triton" and target.device == "cpu":  # the interpreter pays per program
        tile = {"ROWS": 256, "COLUMNS": 64, "DEPTH": 64, "num_warps": 4}
        monkeypatch.setattr("tsfast.kernels.bins.TILES", [tile])
        monkeypatch.setattr("tsfast.kernels.tuning._picked", {})
    assert_matches_golden(TFDNet, golden(f"tfdnet_{mode}"), target.device)


@pytest.mark.parametrize(
    "options",
    [{"decompose": False}, {"n_fft": 16}, {"trend_kernel": "individual"}, {"kernel_size": 4}],
)
def test_ablations(options):
    assert_matches_float64(TFDNet(17, 5, 3, **options), [torch.randn(2, 17, 3)], "cpu")


def test_a_checkpoint_whose_sizes_disagree(golden):
    state = {k[6:]: v for k, v in golden("tfdnet_ik").items() if k.startswith("state/")}
    state["encoder_list.1.block_seasonal.wc2"] = state["encoder_list.1.block_seasonal.wc2"][:2]
    with pytest.raises(ValueError, match=r"sizes disagree: seasonal\.scales\.1\.basis"):
        TFDNet.from_published(state)


@pytest.mark.parametrize("name", ["tfdnet-ik", "tfdnet-mk"])
def test_weights_at_odd_offsets_in_a_flat_buffer(name, target):
    model, x = small_model(name, n_fft=8).to(target.device).eval(), inputs(2)[0].to(target.device)
    expected = model(x)
    for weight in model.parameters():
        weight.data = torch.cat([x.new_zeros(1), weight.data.flatten()])[1:].view_as(weight)
    (y := model(x)).sum().backward()
    assert_close(y, expected)


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_the_encoders_of_one_domain(domain):
    model = TFDNet(24, 9, 3, n_fft=(8, 16), domain=domain)
    assert not any("basis" in name for name in model.state_dict())
    assert_matches_float64(model, [torch.randn(4, 24, 3)], "cpu")
