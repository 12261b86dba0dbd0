import pytest
import torch
from torch import nn

from tests.compare import assert_close, assert_matches_float64, assert_matches_golden
from tsfast.models import TimeEmb


def test_golden(target, golden):
    assert_matches_golden(TimeEmb, golden("timeemb"), target.device)


class OverTime(nn.Linear):
    def forward(self, x):
        return super().forward(x.mT).mT


@pytest.mark.parametrize(
    "options",
    [{"slots": ()}, {"use_filter": False}, {"use_norm": False}, {"backbone": OverTime(12, 5)}],
)
def test_switches(options):
    model = TimeEmb(12, 5, 3, hidden=8, **options)
    assert_matches_float64(model, [torch.randn(4, 12, 3), torch.arange(4)], "cpu")


@pytest.mark.parametrize(
    ("options", "altered"),
    [
        ({"top_k": 1}, lambda bank: bank * (bank.abs() == bank.abs().amax(2, keepdim=True))),
        ({"low_pass": 0.3}, lambda bank: bank * (torch.arange(7) < 2)),
        ({"test_bank": "zero"}, torch.zeros_like),
        ({"test_bank": "mean"}, lambda bank: bank.mean().expand_as(bank)),
        ({"test_bank": "random"}, None),
    ],
    ids=["top", "low", "zero", "mean", "random"],
)
def test_altered_banks(options, altered):
    plain, model = (TimeEmb(12, 5, 3, hidden=8, **given) for given in ({}, options))
    (bank,), batch = plain.embedding.banks, (torch.randn(4, 12, 3), torch.arange(4))
    nn.init.normal_(bank)
    model.load_state_dict(plain.state_dict(), strict=False)
    assert torch.allclose(model(*batch), plain(*batch), atol=1e-5) == ("test_bank" in options)
    bank.data.copy_(altered(bank) if altered else model.embedding.random_0)
    assert_close(model.eval()(*batch), plain(*batch))


def test_the_plug_in_adds_the_papers_parameter_count():
    model = TimeEmb(96, 96, 7, slots=((24, 1), (7, 24)), backbone=nn.Identity())
    assert sum(p.numel() for p in model.parameters()) == 10_729


def test_misfits_are_named():
    with pytest.raises(ValueError, match="backbone's output has 12 steps"):
        TimeEmb(12, 5, 3, backbone=nn.Identity())(torch.randn(1, 12, 3), torch.arange(1))
    with pytest.raises(ValueError, match="no 'emb_hour'"):
        TimeEmb.from_published({})
