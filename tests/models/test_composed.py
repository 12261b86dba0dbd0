import itertools
from unittest import mock

import pytest
import torch
from torch import nn

from tests.compare import assert_close, assert_matches_float64
from tsfast.models import Composed, register_stage
from tsfast.models.stages import STAGES
from tsfast.models.stages.encoders import inverse_stationary_haar, stationary_haar

SMALL = {"d_model": 4, "heads": 2, "layers": 1, "patch_len": 4, "stride": 2, "cycle_len": 5}
TRANSFORMS, EMBEDDINGS, ENCODERS = (list(names) for names in STAGES.values())


def stirred(model):
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize(("embedding", "encoder"), itertools.product(EMBEDDINGS, ENCODERS))
def test_every_combination_trains_or_is_refused(embedding, encoder):
    for transform in TRANSFORMS:
        if embedding == "identity" and encoder in ("transformer", "spectral"):
            with pytest.raises(ValueError, match="cannot follow this embedding"):
                Composed(32, 5, 3, transform, embedding, encoder, **SMALL)
            continue
        model = stirred(Composed(32, 5, 3, transform, embedding, encoder, **SMALL))
        assert_matches_float64(model, [torch.randn(2, 32, 3), torch.arange(2)], "cpu", 1e-3)


@pytest.mark.parametrize(("transform", "embedding"), itertools.product(TRANSFORMS, EMBEDDINGS))
def test_a_linear_model_folds_and_the_fold_never_goes_stale(transform, embedding):
    model = Composed(19, 5, 3, transform, embedding, **SMALL).eval()
    x, time = torch.randn(9, 19, 3), torch.arange(9)
    for _ in range(2):
        stirred(model).folds = False  # through .data, which no version counter sees
        expected = model(x, time)
        model.folds = True
        with torch.no_grad(), mock.patch.object(model, "_matrix", wraps=model._matrix) as folding:
            assert_close(model(x, time), expected)
        folding.assert_called_once()
        matrix, bias = model.fold()
        mean, std = x.mean(1, True), (x.var(1, False, True) + 1e-5).sqrt()
        bias = bias[time % 5] if transform == "cycle" else bias[:, None]
        assert_close((matrix.T @ ((x - mean) / std) + bias) * std + mean, expected)


def test_stages_of_your_own(monkeypatch):
    monkeypatch.setitem(STAGES, "encoder", dict(STAGES["encoder"]))
    gate = lambda sizes: nn.Sequential(nn.Linear(sizes.width, sizes.width), nn.Tanh())  # noqa: E731
    register_stage("encoder", "gate", gate)
    for encoder in ("gate", gate):
        model = Composed(16, 5, 3, encoder=encoder, **SMALL)
        assert model(torch.randn(2, 16, 3)).shape == (2, 5, 3)
    with pytest.raises(ValueError, match="only a linear model"):
        model.fold()
    with pytest.raises(ValueError, match="already"):
        register_stage("encoder", "mlp", gate)
    with pytest.raises(ValueError, match="the embedding must return"):
        Composed(16, 5, 3, embedding=lambda _: nn.Identity())


def test_the_wavelet_transform_inverts():
    x = torch.randn(2, 3, 10)
    assert_close(inverse_stationary_haar(stationary_haar(x, 3)), x)
