"""Exports a model with a dynamic batch: as standard real-valued operators, or as a plan."""

import copy
import dataclasses
import importlib.util
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.files import replacing
from tsfast.serving.frozen import freeze
from tsfast.serving.saving import save_plan
from tsfast.training import Forecaster


class _InFileUnits(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, forecaster: Forecaster) -> None:
        super().__init__()
        self.model = forecaster.model
        self.target = [forecaster.columns.index(name) for name in forecaster.target or ()]
        self.seq_len, self.channels = forecaster.seq_len, len(forecaster.columns)
        self.register_buffer("mean", torch.tensor(forecaster.scaler.mean, dtype=torch.float32))
        self.register_buffer("std", torch.tensor(forecaster.scaler.std, dtype=torch.float32))

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        is_flat = self.std == 0  # as in `Scaler`, such a channel is forecast as its last value
        y = self.model(torch.where(is_flat, 0.0, (x - self.mean) / self.std), time)
        y = y * self.std + torch.where(is_flat, x[:, -1:], self.mean)
        return y[..., self.target] if self.target else y


def _with_example(model: nn.Module | Forecaster, channels: int | None) -> tuple[nn.Module, Any]:
    own: Any = copy.deepcopy(_InFileUnits(model) if isinstance(model, Forecaster) else model)
    if not (channels := channels or own.channels):
        raise ValueError("this model takes any number of channels, so pass channels")
    x = torch.arange(3.0 * own.seq_len * channels).square().sin().view(3, own.seq_len, channels)
    x = x * own.std + own.mean if isinstance(model, Forecaster) else x
    return own.cpu().float().eval(), (x, torch.zeros(3, dtype=torch.int64))


def _facts(run: Forecaster) -> dict[str, Any]:
    clock = run.clock and dataclasses.asdict(run.clock)
    return {"columns": run.columns, "forecast_columns": run.target or run.columns, "clock": clock}


def _new_file(path: str | Path, overwrite: bool) -> Path:
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    return Path(path)


def export_plan(run: Forecaster, path: str | Path, overwrite: bool = False) -> None:
    """Writes a file for `tsfast.load_plan`, with the inputs and the result of `export_onnx`."""
    path = _new_file(path, overwrite)
    save_plan(freeze(*_with_example(run, None)), path, _facts(run))


def export_program(
    model: nn.Module | Forecaster, channels: int | None = None
) -> torch.export.ExportedProgram:
    """`torch.export` of `model(x, time)` on the CPU, in evaluation mode.

    A `Forecaster` takes and returns its file's units. `channels` is for a model that takes any.
    """
    batch = {0: torch.export.Dim("batch")}
    return torch.export.export(*_with_example(model, channels), dynamic_shapes=(batch, batch))


def export_onnx(
    model: nn.Module | Forecaster,
    path: str | Path,
    channels: int | None = None,
    overwrite: bool = False,
) -> None:
    """Writes one ONNX file, from x `[batch, seq_len, C]` and int64 time `[batch]` to forecast."""
    path = _new_file(path, overwrite)
    if importlib.util.find_spec("onnxscript") is None:
        raise ImportError('ONNX export needs onnxscript: in a clone, pip install ".[onnx]"')
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass

    names: Any = {"input_names": ["x", "time"], "output_names": ["forecast"]}
    exported = export_program(model, channels)
    program = torch.onnx.export(exported, dynamo=True, verbose=False, **names)
    assert program is not None
    if isinstance(model, Forecaster):
        program.model.metadata_props.update({k: json.dumps(x) for k, x in _facts(model).items()})
    ClearMetadataAndDocStringPass()(program.model)  # each node names the files that it came from
    with replacing(path) as temporary:
        program.save(temporary, external_data=False)
