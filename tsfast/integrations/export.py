"""Exports a model to standard real-valued operators, with a dynamic batch."""

import copy
import dataclasses
import importlib.util
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.files import replacing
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


def export_program(
    model: nn.Module | Forecaster, channels: int | None = None
) -> torch.export.ExportedProgram:
    """`torch.export` of `model(x, time)` on the CPU, in evaluation mode.

    A `Forecaster` takes and returns its file's units. `channels` is for a model that takes any.
    """
    own: Any = copy.deepcopy(_InFileUnits(model) if isinstance(model, Forecaster) else model)
    if not (channels := channels or own.channels):
        raise ValueError("this model takes any number of channels, so pass channels")
    example = torch.zeros(3, own.seq_len, channels), torch.zeros(3, dtype=torch.int64)
    batch = {0: torch.export.Dim("batch")}
    return torch.export.export(own.cpu().float().eval(), example, dynamic_shapes=(batch, batch))


def _strip_traces(model: Any) -> None:
    """The exporter notes on each node the lines and the files that it came from."""
    for graph in (model.graph, *model.graph.subgraphs(), *model.functions.values()):
        graph.metadata_props.clear()
        values = [*graph.inputs, *(y for node in graph for y in node.outputs)]
        for part in (*graph, *values, *getattr(graph, "initializers", {}).values()):
            part.metadata_props.clear()
            part.doc_string = None


def export_onnx(
    model: nn.Module | Forecaster,
    path: str | Path,
    channels: int | None = None,
    overwrite: bool = False,
) -> None:
    """Writes one ONNX file, from x `[batch, seq_len, C]` and int64 time `[batch]` to forecast."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    if importlib.util.find_spec("onnxscript") is None:
        raise ImportError('ONNX export needs onnxscript: in a clone, pip install ".[onnx]"')
    names: Any = {"input_names": ["x", "time"], "output_names": ["forecast"]}
    program = torch.onnx.export(
        export_program(model, channels), dynamo=True, verbose=False, **names
    )
    assert program is not None
    if isinstance(model, Forecaster):
        clock = model.clock and dataclasses.asdict(model.clock)
        outputs = model.target or model.columns
        facts = {"columns": model.columns, "forecast_columns": outputs, "clock": clock}
        program.model.metadata_props.update({name: json.dumps(x) for name, x in facts.items()})
    _strip_traces(program.model)
    with replacing(path) as temporary:
        program.save(temporary, external_data=False)
