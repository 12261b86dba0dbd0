"""Runs that are killed and resumed, and runs on several ranks."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

from tests.compare import assert_close
from tests.models.small import OPTIONS
from tests.targets import case
from tsfast.cli import main
from tsfast.data import read_series
from tsfast.data.windows import Windows
from tsfast.models import MODELS
from tsfast.training import Forecaster, recipe_for, train
from tsfast.training.scoring import score
from tsfast.training.trainer import Trainer

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
TORCHRUN += [
    "--rdzv-backend",
    "c10d",
    "--rdzv-endpoint",
    "127.0.0.1:0",
    "--local-addr",
    "127.0.0.1",
]
EVERY_MODEL = """
import json, sys, torch
from tsfast.data import read_series
from tsfast.training import recipe_for, train
torch.distributed.init_process_group("gloo")
for name, options in json.loads(sys.argv[2]).items():
    recipe = recipe_for(name).changed(options, epochs=2, batch_size=101)
    train(read_series(sys.argv[1]), name, 24, 16, name, recipe)
"""


def arguments(file, out, epochs):
    sizes = f"--seq-len 24 --pred-len 16 --epochs {epochs} --patience 99 --batch-size 64 --quiet"
    return ["train", str(file), "--model", "tfdnet-mk", "--out", str(out), *sizes.split()]


def weights(folder):
    return Forecaster.load(folder).model.state_dict()


def assert_same_weights(first, second):
    first, second = weights(first), weights(second)
    assert all(first[name].equal(second[name]) for name in first)


@pytest.mark.parametrize("sent", [case(signal.SIGKILL, slow=False), case(signal.SIGINT, slow=True)])
def test_a_killed_run_resumes_to_the_same_weights(file, tmp_path, threads, sent):
    threads(1)
    command = [sys.executable, "-m", "tsfast", *arguments(file, tmp_path / "cut", 30)]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, env=os.environ | LOOPBACK, preexec_fn=restore) as process:
        while not (tmp_path / "cut/progress.safetensors").exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(sent)
    assert process.returncode != 0 and not (tmp_path / "cut/metrics.json").exists()
    assert main([*arguments(file, tmp_path / "cut", 30), "--resume"]) == 0
    assert main(arguments(file, tmp_path / "whole", 30)) == 0
    assert_same_weights(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.parametrize("name", ["timeemb", "tfps", "fourier-transformer", "patchtst"])
def test_each_kind_of_state_survives_an_interrupt(file, tmp_path, monkeypatch, name):
    series, recipe = (
        read_series(file),
        recipe_for(name).changed(OPTIONS[name], epochs=3, batch_size=64),
    )
    train(series, name, 24, 16, tmp_path / "whole", recipe)
    original = Trainer._train_epoch

    def interrupted(self, epoch):
        loss = original(self, epoch)
        if epoch == 2:
            raise KeyboardInterrupt
        return loss

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "_train_epoch", interrupted)
        train(series, name, 24, 16, tmp_path / "cut", recipe)
    train(series, name, 24, 16, tmp_path / "cut", recipe, resume=True)
    assert_same_weights(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.parametrize(
    "names",
    [["timeemb", "tfps"], pytest.param(list(MODELS), marks=pytest.mark.slow)],
    ids=["some", "all"],
)
def test_models_train_on_two_ranks_and_score_each_window_once(file, tmp_path, names):
    (tmp_path / "every.py").write_text(EVERY_MODEL)
    command = [*TORCHRUN, "every.py", file, json.dumps({name: OPTIONS[name] for name in names})]
    subprocess.run(command, cwd=tmp_path, env=os.environ | LOOPBACK, check=True)
    windows = Windows(read_series(file), 24, 16)
    for name in names:
        metrics = json.loads((tmp_path / name / "metrics.json").read_text())
        alone = score(Forecaster.load(tmp_path / name).model, windows, windows.test, 32)
        assert (metrics["test_windows"], metrics["mse"]) == (
            85,
            pytest.approx(alone["mse"], rel=1e-2 if name == "timesnet" else 1e-5),
        )


@pytest.mark.slow
def test_torchrun_reaches_the_weights_of_one_process(file, tmp_path):
    def flags(out):
        return [*arguments(file, tmp_path / out, 2), "--model", "dlinear", "--batch-size", "51"]

    subprocess.run(
        [*TORCHRUN, "-m", "tsfast", *flags("two")], env=os.environ | LOOPBACK, check=True
    )
    assert main(flags("one")) == 0
    for name, weight in weights(tmp_path / "one").items():
        assert_close(weights(tmp_path / "two")[name], weight, 1e-3)


ACCELERATED = """
import copy, torch, tsfast
torch.distributed.init_process_group("gloo")
layer = torch.nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
models = layer, tsfast.accelerate(copy.deepcopy(layer), torch.randn(6, 5, 8))
assert tsfast.acceleration_report(models[1]).swapped
for model in map(torch.nn.parallel.DistributedDataParallel, models):
    torch.manual_seed(torch.distributed.get_rank())
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for batch in (6, 6, 3):
        optimizer.zero_grad()
        model(torch.randn(batch, 5, 8)).sin().mean().backward()
        optimizer.step()
torch.testing.assert_close(*(model.state_dict() for model in models))
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_an_accelerated_model_trains_under_torchrun(tmp_path):
    (tmp_path / "own.py").write_text(ACCELERATED)
    subprocess.run([*TORCHRUN, "own.py"], cwd=tmp_path, env=os.environ | LOOPBACK, check=True)
