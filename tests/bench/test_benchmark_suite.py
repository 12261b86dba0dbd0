"""The pytest-benchmark suite reports tsfast beside PyTorch, and leaves long runs out."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def suite(*args):
    command = [sys.executable, "-m", "pytest", "benchmarks", "-q", "-p", "no:cacheprovider", *args]
    alone = {name: value for name, value in os.environ.items() if "XDIST" not in name}
    return subprocess.check_output(command, cwd=ROOT, env=alone, text=True)


def test_a_group_holds_both_implementations_with_their_memory(tmp_path):
    files = f"--benchmark-json={tmp_path}/b.json", f"--chart={tmp_path}/speed.svg"
    text = suite("-k", "topk_route and 4 and step and not bfloat16", *files)
    plain, ours = json.loads((tmp_path / "b.json").read_text())["benchmarks"]
    assert plain["group"] == ours["group"] == "topk_route(batch=1536,experts=4) step"
    assert ours["extra_info"]["implementation"] == "tsfast" and ours["stats"]["rounds"] >= 3
    assert "peak_mb" in ours["extra_info"] and "speed-up" in text
    assert "topk_route" in (tmp_path / "speed.svg").read_text("utf-8")


@pytest.mark.slow
def test_long_runs_are_opt_in():
    default, named = suite("--collect-only"), suite("--collect-only", "-k", "test_table")
    assert "lowrank_bin_matmul" in default and "Estimated time" in default
    assert "test_table[" in named
    assert "test_table[" not in default and "-torch.compile]" not in default
