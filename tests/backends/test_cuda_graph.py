"""Every model's step can be a CUDA graph. Without a GPU, graph_simulator.py stands in for one."""

import copy
import warnings
from unittest import mock

import pytest
import torch
from torch import nn

import tsfast
from tests.backends import graph_simulator
from tests.compare import assert_close
from tests.models.small import CHANNELS, PRED_LEN, SEQ_LEN, inputs, small_model
from tests.targets import DEVICE, case
from tests.without_gpu.verdicts import as_on_a_gpu
from tsfast.backends import cuda_graph, tables
from tsfast.data.generated import generate_series
from tsfast.data.windows import Batch, Windows
from tsfast.models import MODELS
from tsfast.ops import legendre
from tsfast.ops.core import primitive
from tsfast.training import recipe_for
from tsfast.training.recipes import split_for
from tsfast.training.trainer import Trainer, training_loss

pytest.importorskip("triton")
without_a_gpu = pytest.mark.skipif(DEVICE != "cpu", reason="it stands in for a GPU")
PAPERS = ["timeemb", "tfdnet-ik", "tfdnet-mk", "tfps", "fourier-transformer", "patchlinear"]
SLOW_KERNELS = ("tfdnet", "fourier", "tfps") if DEVICE == "cpu" else ("tfdnet", "fourier")


@pytest.fixture(autouse=True)
def simulated(monkeypatch):
    if DEVICE != "cpu":
        return
    monkeypatch.setattr(cuda_graph, "capture", graph_simulator.capture)
    monkeypatch.setattr(cuda_graph, "check_device", lambda _: None)
    monkeypatch.setattr(tables, "is_traced", lambda: False)  # a capture finds the tables kept
    monkeypatch.setattr(legendre, "_table", legendre._build)  # as it is on a GPU


def step_of(name):
    model, recipe = small_model(name).to(DEVICE), recipe_for(name)

    def step(x, time, target):
        loss = training_loss(model, Batch(x, time, target, None), recipe)
        return loss.detach(), torch.autograd.grad(loss, [*model.parameters()], allow_unused=True)

    return model, step


def batch():
    return [x.to(DEVICE) for x in (*inputs(), torch.randn(3, PRED_LEN, CHANNELS))]


PATHS = {
    "kernels": lambda: tsfast.use_backend("triton"),
    "fallbacks": lambda: as_on_a_gpu("failed"),
    "reference": lambda: tsfast.use_backend("reference"),
}


@pytest.mark.parametrize(
    ("name", "path"),
    [
        case(name, path, slow=path == "kernels" and name.startswith(SLOW_KERNELS))
        for name in MODELS
        for path in PATHS
        if path != "kernels" or name in PAPERS
    ],
)
def test_a_replay_follows_its_inputs_weights_and_seed(name, path):
    model, step = step_of(name)
    graphed = cuda_graph.Graphed(step, lambda: [*model.buffers()])
    with PATHS[path](), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*CUDA graph")
        for _ in range(2):
            graphed(*batch())
        for weight in model.parameters():
            weight.data += 0.02 * torch.randn_like(weight)
        request, results = batch(), []
        for run in (graphed, step):
            torch.manual_seed(5)
            results.append(torch.cat([x.flatten() for x in graph_simulator.tensors(run(*request))]))
        assert_close(*results, 1e-4)
        drops = any(isinstance(part, nn.Dropout) and part.p for part in model.modules())
        assert graphed.replays == 1
        assert (graphed(*request)[0] != results[0][0]) == (drops or name == "softs")  # it samples


@without_a_gpu
@pytest.mark.parametrize("name", MODELS)
def test_no_launcher_reads_on_the_host(name):
    """The replays above see a kernel's call as one operator. This looks inside each."""
    from tsfast.kernels import launch

    from tests.without_gpu.ahead_of_time import planned_launches

    step, request = step_of(name)[1], batch()
    with (
        mock.patch.object(primitive, "_needs_dispatcher", lambda _: False),
        mock.patch.object(launch, "check_range"),  # the interpreter's stand-in for an assertion
        cuda_graph.without_waiting(),
    ):
        launches = planned_launches(lambda: graph_simulator.capture(lambda: step(*request), None))
    assert launches


def test_a_step_that_reads_on_the_host_runs_as_it_is():
    graphed = cuda_graph.Graphed(lambda x: x * float(x.sum()))
    with pytest.warns(UserWarning, match="cannot be captured.*reads values"):
        results = [graphed(torch.full((1,), float(n), device=DEVICE)) for n in range(1, 4)]
    assert torch.cat(results).tolist() == [1, 4, 9] and not graphed.replays


def test_a_baked_value_is_found_at_the_first_replay():
    scales = iter(range(100))
    graphed = cuda_graph.Graphed(lambda x: x * next(scales))
    with pytest.warns(UserWarning, match="first replay differs"):
        results = [float(graphed(torch.ones(1, device=DEVICE))) for _ in range(4)]
    assert results == sorted(set(results)) and not graphed.replays


def test_training_with_a_graph_reaches_the_same_weights():
    series, model = generate_series(180, CHANNELS), small_model("tfps", norm="batch").to(DEVICE)
    windows = Windows(series, SEQ_LEN, PRED_LEN, split_for(series), torch.device(DEVICE), [0, 2])
    recipe = recipe_for("tfps").changed({}, epochs=2, batch_size=16)
    trainers = [
        Trainer(copy.deepcopy(model), windows, recipe, cuda_graph=on) for on in (False, True)
    ]
    for trainer in trainers:
        trainer.fit()
    assert trainers[1].graphed.replays == 8
    for plain, graphed in zip(*(t.model.state_dict().values() for t in trainers), strict=True):
        assert_close(graphed, plain, 1e-3, floor=1.0)


def test_a_frozen_model_with_a_graph_returns_results_of_its_own():
    model, requests = small_model("timeemb").to(DEVICE).eval(), [batch()[:2] for _ in range(4)]
    frozen = tsfast.freeze(model, tuple(batch()[:2]), cuda_graph=True)
    for result, request in zip([frozen(*request) for request in requests], requests, strict=True):
        assert_close(result, model(*request))
    assert frozen._graphed.replays == 3


@without_a_gpu
def test_without_a_gpu_the_option_is_refused(monkeypatch, cli, tmp_path):
    monkeypatch.undo()
    with pytest.raises(ValueError, match="needs a GPU"):
        tsfast.freeze(nn.Linear(2, 2), torch.ones(1, 2), cuda_graph=True)
    (tmp_path / "a.csv").write_text("a\n" + "\n".join(map(str, range(2000))))
    flags = "--model", "rlinear", "--cuda-graph", "--out", tmp_path / "run"
    assert "needs a GPU" in cli("train", tmp_path / "a.csv", *flags, fails=True)
    assert not (tmp_path / "run").exists()
