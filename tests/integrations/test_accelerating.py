"""`tsfast.accelerating()` finds every model, changes no result, and leaves nothing behind."""

import copy
import gc
import io
import os
import pickle
import subprocess
import sys
import threading
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import mlp, ran_kernel, rows


class Forecaster(nn.Module):
    """It is entered by `loss`, and pickles its whole `__dict__`, as a Lightning module does."""

    def __init__(self, p=0.0):
        super().__init__()
        self.body, self.head = mlp(p), nn.Linear(8, 8)

    def loss(self, x):
        return (self.head(self.body(x)) - x).square().mean()

    def __getstate__(self):
        return dict(self.__dict__)


def fit(model, steps=8, optimizer=None):
    optimizer = optimizer or torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.5)
    torch.manual_seed(1)
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append(model.loss(rows()))
        losses[-1].backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        schedule.step()
    return losses


def is_as_torch_made_it(model):
    clean = all("_compiled_call_impl" not in vars(part) for part in model.modules())
    return clean and nn.Module._compiled_call_impl is None


def test_the_loss_follows_the_untouched_one(capsys):
    model = Forecaster()
    wanted = fit(copy.deepcopy(model))
    with tsfast.accelerating():
        found = fit(model)
        assert tsfast.acceleration_report(model).swapped
    assert ran_kernel(found[-1])
    assert_close(found, wanted)
    summary = capsys.readouterr().err
    assert "Forecaster: fused 1 × MLP" in summary
    assert "Adam: used torch's fused update" in summary
    assert is_as_torch_made_it(model)
    assert not ran_kernel(fit(model)[-1])


def test_a_seed_repeats_with_dropout(capsys):
    model, runs = Forecaster(0.3), []
    for _ in range(2):
        with tsfast.accelerating(quiet=True):
            runs.append(fit(copy.deepcopy(model)))
    assert ran_kernel(runs[0][-1])
    assert_close(*runs, rtol=0, atol=0)
    assert not capsys.readouterr().err


def test_blocks_nest_and_an_exception_undoes_everything(capsys):
    model, environment = Forecaster(), dict(os.environ)
    with pytest.raises(KeyError), tsfast.accelerating() as outer:
        with tsfast.accelerating() as inner:
            fit(model)
        assert inner is outer
        assert ran_kernel(model.loss(rows()))
        raise KeyError
    assert capsys.readouterr().err.count("tsfast summary") == 1
    assert is_as_torch_made_it(model)
    assert dict(os.environ) == environment


def test_the_innermost_open_block_chooses_the_graphs():
    with tsfast.accelerating(quiet=True, graphs=False), tsfast.accelerating(graphs=True):
        with tsfast.accelerating(graphs=False):
            pass
        assert ran_kernel(fit(Forecaster(), 2)[-1])


def test_a_part_that_outlives_its_model_is_restored():
    body = mlp()
    with tsfast.accelerating(quiet=True):
        nn.Sequential(body)(rows())
        mlp()(rows())
    assert is_as_torch_made_it(body)


def test_a_model_that_the_user_accelerated_stays_so():
    model = tsfast.accelerate(Forecaster())
    with tsfast.accelerating(quiet=True):
        fit(model)
    assert ran_kernel(fit(model)[-1])


def test_what_is_saved_does_not_name_tsfast():
    model, stream = Forecaster(), io.BytesIO()
    optimizer = torch.optim.AdamW(model.parameters())
    options = dict(optimizer.state_dict()["param_groups"][0])
    with tsfast.accelerating(quiet=True):
        assert ran_kernel(fit(model, optimizer=optimizer)[-1])
        torch.save((model, optimizer, optimizer.state_dict()), stream)
        saved = optimizer.state_dict()["param_groups"][0]
        assert ran_kernel(fit(copy.deepcopy(model))[-1])
    assert b"tsfast" not in stream.getvalue()
    assert (saved["fused"], saved["foreach"]) == (options["fused"], options["foreach"])
    assert is_as_torch_made_it(pickle.loads(pickle.dumps(model)))


def test_each_trial_is_accelerated_and_then_freed():
    with tsfast.accelerating(quiet=True) as summary:
        trials = []
        for _ in range(20):
            model = Forecaster()
            assert ran_kernel(fit(model, 5)[-1])
            trials.append(weakref.ref(model))
        del model
        gc.collect()
        assert not any(trial() for trial in trials)
    assert "Forecaster (20 models)" in str(summary)


def test_a_thread_is_accelerated():
    losses = []
    with tsfast.accelerating(quiet=True):
        thread = threading.Thread(target=lambda: losses.extend(fit(Forecaster())))
        thread.start()
        thread.join()
    assert ran_kernel(losses[-1])


def test_scripting_and_compiling_still_work():
    model, x = mlp(), rows()
    with tsfast.accelerating(quiet=True):
        for _ in range(5):
            wanted = model(x)
        assert ran_kernel(wanted)
        assert_close(torch.jit.trace(model, x)(x), wanted)
        assert_close(torch.jit.script(model)(x), wanted)
        fresh = copy.deepcopy(model)
        assert_close(torch.compile(fresh, backend="eager", fullgraph=True)(x), wanted)


@pytest.mark.parametrize(
    ("build", "said"),
    [
        (lambda weights: torch.optim.Adam(weights, foreach=False), "you chose"),
        (lambda weights: torch.optim.Adam(weights, torch.tensor(1e-3)), "are tensors"),
        (lambda weights: torch.optim.SGD(weights, 0.1), "Forecaster: fused"),
        (lambda weights: torch.optim.AdamW(weights, amsgrad=True, maximize=True), "AdamW: used"),
    ],
)
def test_an_optimizer_is_switched_only_where_that_is_valid(build, said):
    plain = Forecaster()
    model = copy.deepcopy(plain)
    fit(plain, optimizer=build(plain.parameters()))
    with tsfast.accelerating(quiet=True) as summary:
        fit(model, optimizer=build(model.parameters()))
    assert said in str(summary)
    assert_close(model.state_dict(), plain.state_dict())


def test_the_fused_update_runs_with_a_closure_and_counts_its_writes():
    model = Forecaster()
    optimizer, weight = torch.optim.Adam(model.parameters()), model.head.weight
    with tsfast.accelerating(quiet=True), torch.profiler.profile() as profile:
        version = weight._version
        optimizer.step(lambda: model.loss(rows()).backward())
    assert "aten::_fused_adam_" in {event.name for event in profile.events()}
    assert weight._version > version


def test_accelerate_points_to_the_block_for_a_forecaster_without_weights():
    with pytest.warns(UserWarning, match="accelerating"):
        tsfast.accelerate(type("Search", (nn.Module,), {"fit": None})())


SCRIPT = """
import multiprocessing, os, signal, sys

def train():
    import torch
    from torch import nn
    model = nn.Sequential(nn.Linear(8, 16), nn.GELU(), nn.Linear(16, 8))
    for _ in range(5):
        y = model(torch.randn(256, 8))
    print("fused" if "tsfast" in y.grad_fn.name() else "plain", flush=True)

if __name__ == "__main__":
    print(sys.argv[1:], "torch" in sys.modules, flush=True)
    if "--worker" in sys.argv:
        worker = multiprocessing.get_context("spawn").Process(target=train)
        worker.start()
        worker.join()
    elif "--signal" in sys.argv:
        os.kill(os.getpid(), signal.SIGTERM)
    else:
        train()
    sys.exit(3)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def start(*args):
        command = [sys.executable, "-m", "tsfast", "run", *args]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return start


def test_a_script_keeps_its_arguments_and_its_exit_status(run):
    done = run("script.py", "--quiet", "-m", "x", "--", "-h")
    assert done.stdout.splitlines() == ["['--quiet', '-m', 'x', '--', '-h'] False", "fused"]
    assert done.returncode == 3
    assert "Sequential: fused 1 × MLP" in done.stderr


def test_the_workers_of_a_module_are_accelerated(run):
    done = run("--quiet", "-m", "script", "--worker")
    assert (done.stdout.splitlines()[-1], done.stderr, done.returncode) == ("fused", "", 3)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
def test_a_signal_ends_the_script(run):
    assert run("script.py", "--signal").returncode == -15


def test_run_needs_a_program(cli):
    assert "give a script" in cli("run", fails=True)
