import pytest
import torch
from torch import nn

from tsfast.ops import PeriodicEmbedding
from tsfast.training import two_speed_groups


def setup():
    model = nn.Sequential(PeriodicEmbedding(4, [0.3, 0.1]), nn.Linear(4, 1))
    optimizer = torch.optim.AdamW(two_speed_groups(model), weight_decay=0.5)
    return model, optimizer, torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)


def test_the_rates_survive_a_scheduler_and_a_resume():
    model, optimizer, scheduler = parts = setup()
    before = [p.detach().clone() for p in (model[0].omega, model[0].phase)]
    model(torch.arange(9)).square().sum().backward()
    optimizer.step()
    scheduler.step()
    assert (model[0].omega - before[0]).abs().tolist() == pytest.approx([1e-5] * 2, rel=0.01)
    assert (model[0].phase - before[1]).abs().tolist() == pytest.approx([1e-3] * 2, rel=0.01)
    again = setup()
    for part, stored in zip(again, parts, strict=True):
        part.load_state_dict(stored.state_dict())
    assert [(g["lr"], g["weight_decay"]) for g in again[1].param_groups] == [(5e-4, 0.5), (5e-6, 0)]
