"""The check at first use, with the interpreter standing in for a GPU."""

import getpass
import json
import time
import warnings
from pathlib import Path

import pytest
import torch

from tests.compare import assert_close
from tests.targets import DEVICE, TRITON
from tsfast import ops, reference
from tsfast.backends import native, selection, verdicts
from tsfast.ops.core import primitive, trial
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(DEVICE != "cpu", reason="it stands in for a GPU")
X = torch.randn(2, 16, 3, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def device(monkeypatch, tmp_path):
    """Makes Triton the default. Returns a function that wraps its kernels, and their launches."""
    monkeypatch.setenv("TSFAST_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(selection.DEFAULTS, "cpu", "triton")
    monkeypatch.setattr(native, "INSTRUCTION_SETS", ())
    monkeypatch.setattr(trial, "_known", {})
    monkeypatch.setattr(trial, "_warned", set())
    launched = []

    def alter(after=lambda *_: None, seconds=(2, 1)):
        def launcher(*key):
            def run(*args):
                launched.append(key[2])
                selection.launcher(*key)(*args)
                after(key[2], args)

            return run

        monkeypatch.setattr(primitive, "launcher", launcher)
        if seconds:  # of the reference, and of the kernel
            monkeypatch.setattr(
                trial, "median_seconds", lambda run, _: seconds[run.__name__ == "kernel"]
            )
        return launched

    return alter


def step():
    x = X.clone().requires_grad_()
    found = []
    for decompose in (ops.series_decompose, reference.series_decompose):
        y = decompose(x, 5)[0]
        found.append(torch.cat([y, *torch.autograd.grad(y.sin().sum(), x)]))
    assert_close(*found)


def outcomes():
    return [verdict.outcome for verdict in verdicts.stored(X.device)]


def fail(*_):
    raise RuntimeError(f"ptxas died in {Path.home()}/kernel.ptx")


@pytest.mark.parametrize(
    "after, outcome",
    [
        (lambda name, args: args[-1].add_(name.endswith("forward")), "wrong"),
        (lambda name, args: args[-1].add_(name.endswith("backward")), "wrong"),
        (fail, "failed"),
    ],
)
def test_a_bad_kernel_gives_way_with_one_warning(device, after, outcome):
    launched = device(after)
    with pytest.warns(UserWarning, match="gives way") as caught:
        step()
        launched.clear()
        step()
    assert len(caught) == 1 and not launched and outcomes() == [outcome]


def test_a_slow_kernel_gives_way_in_silence_but_not_in_deterministic_mode(device, request):
    launched = device(lambda *_: time.sleep(0.02), seconds=None)
    with warnings.catch_warnings(action="error", category=UserWarning):
        step()
    launched.clear()
    step()
    assert not launched and outcomes() == ["slower"]
    torch.use_deterministic_algorithms(True)
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    step()
    assert launched


def test_a_verdict_outlives_the_process_and_a_damaged_one_is_found_again(device):
    launched, counts = device(), []
    for damage in (False, False, True):
        for path in verdicts.folder(X.device).glob("*.json") if damage else ():
            path.write_text("{")
        trial._known.clear()
        launched.clear()
        step()
        counts.append(len(launched))
    assert counts == [4, 2, 4] and outcomes() == ["faster"]


def test_an_unwritable_cache_does_no_harm(device, tmp_path):
    (tmp_path / "cache").write_text("a file")
    launched = device()
    step()
    assert launched and not outcomes()


def test_a_trial_leaves_the_random_state_alone(device):
    device(seconds=None)
    trial_then_call, state = [], torch.get_rng_state()
    for _ in range(2):
        torch.set_rng_state(state)
        trial_then_call.append((ops.dropout(X, 0.5), torch.rand(1)))
    torch.testing.assert_close(*trial_then_call)


def test_info_and_the_report_show_verdicts_and_no_paths(device, cli, tmp_path):
    device(fail)
    with pytest.warns(UserWarning):
        step()
    assert "ptxas died" in cli("info")
    from tsfast.cli import main

    assert main(["check", "series_decompose", "--report", "report.json"]) == 1
    text = (tmp_path / "report.json").read_text()
    assert json.loads(text)["verdicts"][0]["outcome"] == "failed"
    assert str(Path.home()) not in text and getpass.getuser() not in text


def test_triton_without_a_c_compiler_is_refused(monkeypatch):
    monkeypatch.setattr(selection, "_HAS_C_COMPILER", False)
    assert "C compiler" in selection.refusal("triton", torch.device("cuda"), torch.float32)


def test_a_block_size_is_picked_once_and_a_broken_one_never(monkeypatch):
    from tsfast.backends.triton import tuning

    tiles, ran, device = [{"SIZE": size} for size in (3, 1, 2)], [], torch.device("cpu")
    monkeypatch.setattr(tuning, "_picked", {})
    monkeypatch.setattr(tuning, "can_time", lambda _: True)
    monkeypatch.setattr(tuning, "median_seconds", lambda run, _: run() or ran[-1])

    def run(tile):
        if tile["SIZE"] == 1:
            raise RuntimeError("out of shared memory")
        ran.append(tile["SIZE"])

    for _ in range(2):
        tuning.with_best_tile("key", device, tiles, run)
    assert ran == [3, 2, 2, 2]
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    tuning.with_best_tile("key", device, tiles, run)
    assert ran[-1] == 3


@pytest.mark.parametrize("target", TRITON, indirect=True, ids=str)
@pytest.mark.parametrize("tile", [1, 2])
@pytest.mark.parametrize("name", ["feed_forward", "gated_bin_matmul", "dot_product_attention"])
def test_every_block_size_gives_the_same_values(target, name, tile, monkeypatch):
    monkeypatch.setattr("tsfast.backends.triton.tuning.usual", tile)
    monkeypatch.setattr("tsfast.backends.triton.tuning.can_time", lambda _: False)
    monkeypatch.setattr("tsfast.backends.triton.tuning._picked", {})
    samples = all_samples()[name]
    arguments = convert(samples.arguments(**samples.awkward[1]), lambda x: x.to(target.device))
    assert max(errors(samples, arguments, "triton").values()) <= samples.tolerance
