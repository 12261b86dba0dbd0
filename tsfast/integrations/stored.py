"""A stored run, frozen for a process that makes many forecasts."""

import dataclasses
from pathlib import Path

import torch

from tsfast.serving import freeze
from tsfast.training import Forecaster


def freeze_run(folder: str | Path) -> Forecaster:
    """`Forecaster.load(folder)`, whose forecasts go through `tsfast.freeze`."""
    stored = Forecaster.load(folder)
    x = torch.arange(stored.seq_len * len(stored.columns)).sin().view(1, stored.seq_len, -1)
    return dataclasses.replace(stored, serve=freeze(stored.model, (x, torch.tensor([0]))))
