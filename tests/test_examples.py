"""The programs in examples/ run, and give the results that they print."""

import runpy
from pathlib import Path

import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_layers_learn_and_match_plain_pytorch():
    found = run("drop_in_layer")
    assert (found["forecast"] - found["future"]).square().mean() < 0.05
    assert torch.allclose(found["forecast"], found["plain"], atol=1e-4)


def test_the_fit_learns_on_fused_kernels():
    found = run("whole_fit")
    assert (found["forecast"] - found["future"]).square().mean() < 0.05
    assert "MLP" in str(found["summary"])


def test_the_frozen_model_serves_from_a_plan():
    found = run("serving")
    assert torch.allclose(found["forecast"], found["plain"], atol=1e-4)
    assert "C++" in found["frozen"].report() and "runs as it is" not in found["frozen"].report()
