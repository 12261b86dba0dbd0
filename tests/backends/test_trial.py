"""The check at first use, with the interpreter standing in for a GPU."""

import getpass
import itertools
import json
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.backends.conftest import Operators
from tests.backends.graph_simulator import Capture, NoLists
from tests.compare import assert_close, seeded_masks
from tests.plans import forget_plans
from tests.targets import DEVICE, TRITON, case, triton_samples
from tsfast import ops, reference
from tsfast.backends import selection, verdicts
from tsfast.ops import attention_heads
from tsfast.ops.core import primitive, trial
from tsfast.runtime.compare import relative_error
from tsfast.samples.comparison import convert, errors, evaluate, to_double

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(DEVICE != "cpu", reason="it stands in for a GPU")
X = torch.randn(2, 16, 3, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def device(launched, monkeypatch):
    """Returns a function that wraps the kernels and sets the clock, and gives their launches."""

    def alter(after=lambda *_: None, seconds=(2, 1)):
        def launcher(*key):
            def run(*args):
                launched.append(key[2])
                selection.launcher(*key)(*args)
                after(key[2], args)

            return run

        monkeypatch.setattr(primitive, "launcher", launcher)
        clock = itertools.cycle(seconds)  # of the fallback, and of the kernel
        monkeypatch.setattr(trial, "median_seconds", lambda *_: next(clock))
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
    """Without those of the dropout kernel, which draws the masks of a fallback."""
    return sorted(v.outcome for v in verdicts.stored(X.device) if v.kernel != "dropout")


def forget_verdicts():
    trial._known.clear()
    forget_plans()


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
def test_a_bad_kernel_falls_back_with_one_warning(device, after, outcome):
    launched = device(after)
    with pytest.warns(UserWarning, match="falls back") as caught:
        step()
        launched.clear()
        step()
    assert len(caught) == 1 and not launched and outcomes() == [outcome]


def test_a_slow_kernel_falls_back_in_silence_but_not_in_deterministic_mode(device, request):
    launched = device(seconds=(1, 2))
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
        forget_verdicts()
        launched.clear()
        step()
        counts.append(len(launched))
    assert counts[0] == counts[2] > counts[1] == 2 and outcomes() == ["faster"]


def test_an_unwritable_cache_does_no_harm(device, tmp_path):
    (tmp_path / "cache").write_text("a file")
    launched = device()
    step()
    assert launched and not outcomes()


@pytest.mark.parametrize(("kernel", "outcome"), [(1.0, "faster"), (1.02, "slower")])
def test_a_kernel_is_kept_only_if_it_is_not_slower(device, kernel, outcome):
    device(seconds=(1, kernel))
    step()
    assert outcomes() == [outcome]


def test_backward_is_timed_where_gradients_are_needed(device, monkeypatch):
    device()
    timed = []

    def clock(run, _):
        with Operators() as seen:
            run()
        timed.append([name for name in seen.names() if "feed_forward" in name])
        return 1.0

    monkeypatch.setattr(trial, "median_seconds", clock)
    block, x = ops.FeedForward(16, 32, dropout=0.3), torch.randn(8, 16)
    with torch.no_grad():
        block(x)
    block(x)
    assert timed == [[], ["feed_forward"], [], ["feed_forward", "feed_forward_backward"]]


def test_a_fallback_draws_its_mask_in_one_launch(device):
    launched = device(seconds=(1, 2))
    block, x = ops.FeedForward(16, 32, dropout=0.3), torch.randn(8, 16)
    block(x)
    launched.clear()
    with Operators() as seen:
        block(x).sum().backward()
    assert launched == ["dropout_forward"] * 2 and "arange" not in seen.names()


def start_again(monkeypatch, folder):
    monkeypatch.setenv("TSFAST_CACHE_DIR", str(folder))
    forget_verdicts()


def spoil_forward(name, args):
    if name == "feed_forward_forward":
        args[-2].add_(1)


def spoil_backward(name, args):
    if name == "feed_forward_backward":
        args[-5].add_(1)


VERDICTS = {
    "slower": {"seconds": (1, 2)},
    "wrong": {"after": spoil_forward},
    "wrong in backward": {"after": spoil_backward},
    "failed": {"after": fail},
}


@pytest.mark.filterwarnings("ignore:tsfast's triton kernel")
@pytest.mark.parametrize(
    ("verdict", "reentrant"),
    [
        case(verdict, reentrant, slow=reentrant is not None and verdict != "wrong in backward")
        for verdict in VERDICTS
        for reentrant in (None, True, False)
    ],
)
def test_no_verdict_changes_a_mask_or_a_gradient(device, verdict, reentrant, monkeypatch, tmp_path):
    block, x, found = ops.FeedForward(16, 32, dropout=0.3), torch.randn(8, 16).requires_grad_(), []
    for name, changes in (("faster", {}), (verdict, VERDICTS[verdict])):
        start_again(monkeypatch, tmp_path / name)
        device(**changes)
        for _ in range(3):  # the trial, an ordinary call and a planned one
            torch.manual_seed(1)
            x.grad = None
            y = block(x) if reentrant is None else checkpoint(block, x, use_reentrant=reentrant)
            y.square().sum().backward()
            found.append(torch.cat([y, x.grad]))
    for result in found[1:]:
        assert_close(result, found[0], 1e-4)
    assert verdict.split()[0] in outcomes()


def test_inference_runs_no_backward_and_training_then_tries_it(device):
    launched, block, x = device(spoil_backward), ops.FeedForward(16, 32), torch.randn(8, 16)
    with torch.no_grad():
        block(x)
    assert set(launched) == {"feed_forward_forward"} and outcomes() == ["faster"]
    with pytest.warns(UserWarning, match="gradient.* differs"):
        block(x.requires_grad_())
    assert outcomes() == ["faster", "wrong"]


def test_the_trial_sends_a_gradient_through_every_output(device):
    def spoil(name, args):  # only what comes through the top-k weights
        if name == "subspace_route_backward" and args[-3] is not None:
            args[-2].add_(1)

    device(spoil)
    with pytest.warns(UserWarning):
        ops.subspace_route(torch.randn(8, 16, requires_grad=True), torch.randn(16, 16), 4, 2)
    assert outcomes() == ["wrong"]


def test_a_failure_is_tried_again_by_the_next_process(device):
    device(fail)
    with pytest.warns(UserWarning):
        step()
    forget_verdicts()
    device()
    step()
    assert outcomes() == ["faster"]


def test_a_reference_that_raises_ends_the_trial_once(device, monkeypatch):
    launched = device()
    monkeypatch.setattr(primitive.PRIMITIVES["series_decompose"], "definition", fail)
    for _ in range(2):
        ops.series_decompose(X + 1, 5, time_last=len(launched) > 0)
    assert len(launched) == 4 and outcomes() == ["untested"]


def test_tf32_has_a_verdict_and_a_plan_of_its_own(device, allow_tf32):
    launched, block, x = device(), ops.FeedForward(16, 32), torch.randn(8, 16)
    for _ in range(3):
        block(x)
    launched.clear()
    block(x)
    assert not launched
    allow_tf32()
    block(x)
    assert "feed_forward_backward" in launched and outcomes() == ["faster", "faster"]


@pytest.mark.filterwarnings("ignore:tsfast's triton kernel")
@pytest.mark.parametrize("name", triton_samples())
def test_a_fallback_is_right_and_does_not_wait_for_the_device(device, name, monkeypatch):
    monkeypatch.setattr(trial, "_run_trial", lambda *_: ("failed", ""))
    launched, samples = device(), triton_samples()[name]
    monkeypatch.setattr(attention_heads, "has_fused_kernel", lambda *_: False)
    for sizes in ({}, {"batch": 0}, *samples.awkward):
        arguments = samples.arguments(**sizes)
        torch.manual_seed(0)
        found = evaluate(samples.op, arguments)
        torch.manual_seed(0)
        with seeded_masks():
            wanted = evaluate(samples.reference, convert(arguments, to_double))
        assert max(relative_error(found[key], wanted[key], 0.1) for key in wanted) < 1e-4
    arguments = samples.arguments()
    with NoLists(), Capture():
        evaluate(samples.op, arguments, lambda y, _: torch.ones_like(y))
    assert not launched


def test_verdicts_can_be_shown_and_cleared(device, cli):
    device()
    step()
    assert "series_decompose" in cli("verdicts")
    assert "Deleted 1" in cli("verdicts", "--clear") and not outcomes()


def test_a_trial_leaves_the_random_state_alone(device):
    device()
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
    from tsfast.kernels import tuning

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
def test_every_block_size_gives_the_same_values(target, name, tile):
    from tests.without_gpu.ahead_of_time import with_tile

    samples = triton_samples()[name]
    arguments = convert(samples.arguments(**samples.awkward[1]), lambda x: x.to(target.device))
    with with_tile(tile):
        assert max(errors(samples, arguments, "triton").values()) <= samples.tolerance
