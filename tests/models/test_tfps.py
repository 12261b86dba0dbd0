import pytest
import torch

from tests.compare import assert_matches_float64
from tsfast.models import TFPS

SMALL = {"d_model": 4, "heads": 2, "layers": 1, "hidden": 8}


@pytest.mark.parametrize(
    "options",
    [
        {"router": ("linear", "subspace"), "top_k": 2},
        {"num_experts": (2, 5), "top_k": (1, 3)},
        {"branches": "time", "norm": "batch"},
        {"branches": "frequency"},
    ],
    ids=str,
)
def test_ablations(options):
    assert_matches_float64(TFPS(24, 9, 3, **SMALL, **options), [torch.randn(4, 24, 3)], "cpu")


def test_each_loss_term_has_its_switch():
    def aux_loss(alpha, beta):
        torch.manual_seed(0)
        model = TFPS(24, 9, 3, alpha=alpha, beta=beta, **SMALL).eval()
        model(torch.randn(4, 24, 3))
        return model.aux_loss.item()

    terms = [aux_loss((1, 0), 0), aux_loss((0, 1), 0), aux_loss(0, 1)]
    assert min(terms) > 0 == aux_loss(0, 0) and aux_loss(1, 1) == pytest.approx(sum(terms))


def test_too_many_channels_are_refused_with_the_memory_needed():
    with pytest.raises(ValueError, match=r"8620 channels.*needs [\d,.]+ GB"):
        TFPS(96, 96, 8620, num_experts=16)
