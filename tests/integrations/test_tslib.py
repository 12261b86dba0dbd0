from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.compare import assert_close
from tests.models.small import OPTIONS
from tsfast.data import Clock, read_series
from tsfast.integrations.marks import StepsFromMarks
from tsfast.integrations.tslib import adapt, use_periodic_embedding
from tsfast.models import MODELS
from tsfast.training import two_speed_groups


def marks_of(dates, scaled=True):
    """The library's features for --freq h."""
    whole = dates.month, dates.day, dates.day_of_week, dates.hour
    shares = (
        dates.hour / 23,
        dates.day_of_week / 6,
        (dates.day - 1) / 30,
        (dates.day_of_year - 1) / 365,
    )
    return torch.tensor(np.stack(shares, 1) - 0.5 if scaled else np.stack(whole, 1)).float()


@pytest.mark.parametrize("scaled", [True, False])
@pytest.mark.parametrize("seconds", [600, 3600, 86400])
def test_marks_give_the_readers_step_numbers(seconds, scaled):
    clock, start = Clock(seconds), pd.Timestamp("2015-07-01")
    dates = clock.stamps(start, 4 * 365 * 86400 // seconds)
    rows = torch.randint(len(dates) - 12, (300, 1)) + torch.arange(12)
    found = StepsFromMarks(start, clock, scaled)(marks_of(dates, scaled)[rows])
    assert torch.equal(found, clock.step_number(start) + rows)


def configs(file):
    paths = {"root_path": str(file.parent), "data_path": file.name}
    return SimpleNamespace(seq_len=24, pred_len=16, enc_in=3, d_ff=10, **paths)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_four_arguments(name, file, table):
    model, x = adapt(name, **OPTIONS[name])(configs(file)).eval(), torch.randn(1, 24, 3)
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    time = torch.tensor([Clock(3600).step_number(table.index[29])])
    assert_close(model(x, marks_of(table.index[5:29])[None], None, None), model.model(x, time))


def test_flags_and_the_clustering_loss(file):
    model = adapt("tfps", flags={"hidden": "d_ff"}, d_model=4)(configs(file))
    assert model.model.branches["time"].layers[0].feed_forward.up.out_features == 10
    y, bases = (
        model(torch.randn(2, 24, 3), None, None, None),
        model.model.branches["time"].experts.bases,
    )
    (expected,) = torch.autograd.grad(model.model.aux_loss, bases, retain_graph=True)
    y.sum().backward()  # the gate of a single expert is one, so only that loss reaches the bases
    assert_close(bases.grad, expected, 1e-3)


def accumulated(loss):
    loss /= 4
    return loss


@pytest.mark.parametrize(
    "criterion",
    [
        lambda y: nn.MSELoss()(y[:, :, -1:], torch.ones(2, 16, 1)),
        lambda y: y.square().mean().sqrt(),
        lambda y: 0.75 * y.abs().mean() + 0.25 * y.square().mean(),
    ],
)
@pytest.mark.parametrize(
    "scaled", [lambda x: x, lambda x: x / 8, accumulated, torch.amp.GradScaler("cpu").scale]
)
@pytest.mark.parametrize("passes", [1, 2])
def test_the_clustering_loss_takes_the_scale_of_the_loss(file, criterion, scaled, passes):
    model, inputs = adapt("tfps", d_model=4)(configs(file)), torch.randn(passes, 2, 24, 3)

    def gradients(loss_of):
        torch.manual_seed(0)
        model.zero_grad()
        loss = scaled(sum(loss_of(x) / passes for x in inputs))
        loss.backward()
        assert f"{loss:.3f}" and type(loss.detach()) is torch.Tensor
        return torch.cat([x.grad.flatten() for x in model.parameters() if x.grad is not None])

    expected = gradients(lambda x: criterion(model.model(x)) + model.model.aux_loss)
    assert_close(gradients(lambda x: criterion(model(x))), expected, 1e-4)


def test_a_backward_pass_without_a_loss_is_refused(file):
    y = adapt("tfps", d_model=4)(configs(file))(torch.randn(2, 24, 3))
    with pytest.raises(RuntimeError, match="aux_loss"):
        y.backward(torch.ones_like(y))


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        self.temporal_embedding = nn.Linear(4, 6, bias=False)


def test_the_periodic_embedding_replaces_the_temporal_one(file, table):
    series = read_series(file)
    model = use_periodic_embedding(nn.Sequential(Embedded(), Embedded()), [0.3], series)
    layer, steps = model[1].temporal_embedding, series.first_step + torch.arange(7, 20)[None]
    assert torch.equal(layer(marks_of(table.index[7:20])[None]), layer.embedding(steps))
    assert [len(group["params"]) for group in two_speed_groups(model)] == [2, 2]

    plain = use_periodic_embedding(Embedded(), [0.3], origin=int(layer.embedding.origin))
    assert torch.equal(plain.temporal_embedding(steps[..., None].float()), layer.embedding(steps))
    with pytest.raises(ValueError, match="one column of step numbers"):
        plain.temporal_embedding(torch.zeros(1, 9, 4))
    with pytest.raises(ValueError, match="no temporal_embedding"):
        use_periodic_embedding(nn.Linear(1, 1), [0.3])
    decades = read_series(pd.Series(range(5000), pd.date_range("2000-01-01", periods=5000)))
    with pytest.raises(ValueError, match="marks repeat"):
        use_periodic_embedding(Embedded(), [0.3], decades)
