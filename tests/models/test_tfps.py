import pytest
import torch

from tests.compare import assert_close, assert_matches_float64
from tsfast.models import TFPS
from tsfast.models.encoder import ResidualAttention

SMALL = {"d_model": 4, "heads": 2, "layers": 1, "hidden": 8}


@pytest.mark.parametrize(
    "options",
    [
        {"router": ("linear", "subspace"), "top_k": 2},
        {"num_experts": (2, 5), "top_k": (1, 3)},
        {"branches": "time", "norm": "batch"},
        {"branches": "frequency"},
        {"residual_attention": True, "individual": True},
    ],
    ids=str,
)
def test_ablations(options):
    assert_matches_float64(
        TFPS(24, 9, 3, **SMALL | {"layers": 2}, **options), [torch.randn(4, 24, 3)], "cpu"
    )


def test_residual_attention_adds_each_layers_scores_to_the_next():
    earlier, scores = [], 0
    for _ in range(3):
        layer, x = ResidualAttention(8, 2), torch.randn(3, 5, 8)
        q, k, v = layer.qkv(x).view(3, 5, 3, 2, 4).permute(2, 0, 3, 1, 4)
        scores = scores + q @ k.mT / 2
        assert_close(
            layer(x, earlier), layer.out((scores.softmax(3) @ v).transpose(1, 2).flatten(2))
        )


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
