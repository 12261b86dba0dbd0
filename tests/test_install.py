"""Builds the package as pip would for a user, and runs it away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROGRAM = """
import torch, tsfast.kernels, tsfast.ops, tsfast.training
x = torch.randn(2, 8, 3)
tsfast.ops.instance_norm(x), tsfast.training.recipe_for("timeemb")
print(tsfast.backends.select(x), tsfast.__file__)
"""


def clean_copy(folder):
    unwanted = shutil.ignore_patterns(".*", "build", "runs", "*.so", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, folder / "source", ignore=unwanted)


def install_and_run(source, folder, **environment):
    site = folder / "site"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, source], check=True, env=os.environ | environment)
    # -S keeps the editable install out of sight.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    command, env = [sys.executable, "-S", "-c", PROGRAM], os.environ | {"PYTHONPATH": path}
    result = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert str(site) in result.stdout, result.stderr
    assert not (site / "kernels").exists()
    return result


@pytest.mark.slow
def test_an_sdist_builds_a_wheel_that_runs_compiled(tmp_path):
    build = [sys.executable, "-m", "build", "--sdist", "--no-isolation", "-o", tmp_path]
    subprocess.run([*build, clean_copy(tmp_path)], check=True, capture_output=True)
    (sdist,) = tmp_path.glob("*.tar.gz")
    quick = {"CXXFLAGS": "-O0", "TSFAST_CUDA": "0", "TSFAST_BUILD_ISA": "baseline"}
    result = install_and_run(sdist, tmp_path, **quick)
    assert result.stdout.startswith("cpu ")


def test_without_a_compiler_it_installs_and_warns(tmp_path):
    result = install_and_run(clean_copy(tmp_path), tmp_path, CXX="no-such-compiler")
    assert result.stdout.startswith("reference ")
    assert "C++ kernels were not built" in result.stderr
