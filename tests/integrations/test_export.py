import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.compare import assert_close
from tests.models.small import inputs, small_model
from tests.targets import case
from tsfast import ops
from tsfast.data import read_series
from tsfast.integrations.export import export_onnx, export_program
from tsfast.models import MODELS, TFDNet
from tsfast.training import Forecaster

SUBSUMED = {"ilinear", "pointlinear", "rlinear", "itransformer", "composed"}  # by other presets
QUICK = {"timeemb", "simpletm"}
WITHOUT_TSFAST = """
import sys, numpy as np, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
np.save("y", session.run(None, dict(np.load("inputs.npz")))[0])
assert not {"tsfast", "torch"} & set(sys.modules)
"""


def stirred(model):
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model.eval()


@pytest.mark.parametrize(
    "name", [case(x, slow=x not in QUICK) for x in sorted(set(MODELS) - SUBSUMED)]
)
def test_onnx_runtime_gives_the_same_forecast_at_any_batch(name, tmp_path):
    runtime, onnx = pytest.importorskip("onnxruntime"), pytest.importorskip("onnx")
    model = stirred(small_model(name, **({"n_fft": 8} if "tfdnet" in name else {})))
    export_onnx(model, tmp_path / "model.onnx")
    content = (tmp_path / "model.onnx").read_bytes()
    assert torch.__path__[0].encode() not in content and b"tsfast/models" not in content
    nodes = onnx.load(tmp_path / "model.onnx").graph.node
    assert {node.domain for node in nodes} == {""} and not {"DFT", "STFT"} & {
        n.op_type for n in nodes
    }
    session = runtime.InferenceSession(tmp_path / "model.onnx")
    for x, time in (inputs(1), inputs(7)):
        (y,) = session.run(None, {"x": x.numpy(), "time": (time := 999 * time - 400_000).numpy()})
        assert_close(torch.from_numpy(y), model(x, time), 1e-4)


def test_the_graph_is_real_valued_at_awkward_sizes():
    model = stirred(TFDNet(23, 5, None, "mk", n_fft=(7, 8)))
    program, x = export_program(model, channels=2), torch.randn(5, 23, 2)
    values = [node.meta.get("val") for node in program.graph.nodes]
    assert not any(value.is_complex() for value in values if isinstance(value, torch.Tensor))
    assert "tsfast" not in str([node.target for node in program.graph.nodes])
    assert_close(program.module()(x, torch.zeros(5, dtype=torch.int64)), model(x), 1e-4)


def test_a_users_model_with_our_layers_exports():
    class Own(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.norm, self.embed = ops.RevIN(3), ops.SpectralEmbedding(9, 3)

        def forward(self, x, time):
            return self.norm(self.embed(self.norm(x, "norm"), time), "denorm")

    model, batch = stirred(Own()), (torch.randn(2, 9, 3), torch.arange(2))
    assert_close(torch.export.export(model, batch).module()(*batch), model(*batch))


def test_the_command_exports_a_run_in_the_files_units(cli, file, tmp_path):
    pytest.importorskip("onnxruntime")
    cli(
        "train",
        file,
        *[
            "--model",
            "timeemb",
            "--seq-len",
            "24",
            "--pred-len",
            "8",
            "--epochs",
            "2",
            "--out",
            "run",
        ],
    )
    cli("export", "run", "model.onnx")
    facts = {x.key: x.value for x in pytest.importorskip("onnx").load("model.onnx").metadata_props}
    assert facts["forecast_columns"] == '["sensor 1", "sensor 2", "sensor 3"]'
    assert "--overwrite" in cli("export", "run", "model.onnx", fails=True)
    series = read_series(file)
    np.savez("inputs", x=series.values[None, -24:].astype("f4"), time=[series.first_step + 500])
    subprocess.run([sys.executable, "-c", WITHOUT_TSFAST], check=True)
    assert np.allclose(
        np.load("y.npy")[0], Forecaster.load("run").forecast(series).values, rtol=1e-5
    )
