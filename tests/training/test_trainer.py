import dataclasses

import numpy as np
import pytest
import torch

from tsfast.data.generated import generate_series
from tsfast.data.windows import Windows
from tsfast.models import TimeEmb
from tsfast.training import Recipe, recipe_for
from tsfast.training.scoring import score
from tsfast.training.trainer import DivergedError, Trainer, training_loss

SERIES = generate_series(600, 2)


def trainer(series=SERIES, **recipe):
    return Trainer(TimeEmb(24, 12, 2, hidden=16), Windows(series, 24, 12), Recipe(**recipe))


def test_timeembs_schedule_and_exceptions():
    recipe = recipe_for("timeemb", "ETTh1", 96)
    rates = [recipe.learning_rate * recipe.rate_factor(epoch) for epoch in range(1, 7)]
    assert rates == pytest.approx([2e-4, 5e-3, 5e-3, 5e-3, 4e-3, 3.2e-3])
    cases = [("ETTh1", 96), ("ETTh1", 336), ("ETTh1", 720), ("etth2", 96)]
    assert [recipe_for("timeemb", *case).alpha for case in cases] == [0.75, 1, 0, 1]


def test_stops_early_and_keeps_the_best_epoch():
    run = trainer(epochs=40, patience=2, learning_rate=0.1, decay=1.0)
    run.fit()
    assert len(run.history) == run.best_epoch + 2 < 40
    best = min(epoch["validation_mse"] for epoch in run.history)
    assert run.score(run.windows.validation)["mse"] == best


def test_the_score_does_not_depend_on_the_batch_size():
    run = trainer()
    scores = [score(run.model, run.windows, run.windows.test, size) for size in (7, 1000)]
    assert scores[0] == pytest.approx(scores[1]) and scores[0]["windows"] == 109


def test_filled_values_are_neither_learned_nor_scored():
    observed = np.ones((600, 2), bool)
    observed[-5:] = False
    results = []
    for filler in (0, 1e3):
        torch.manual_seed(0)
        values = np.where(observed, SERIES.values, filler)
        run = trainer(dataclasses.replace(SERIES, values=values, observed=observed))
        loss = training_loss(run.model, run.windows.batch(run.windows.test), run.recipe)
        results.append((loss.item(), run.score(run.windows.test)))
    assert results[0] == results[1]


def test_divergence_is_an_error():
    with pytest.raises(DivergedError, match="epoch 1"):
        trainer(learning_rate=1e30).fit()
