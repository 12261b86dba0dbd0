import importlib.util
import os
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when the kernels are first imported

import tsfast
from tests.targets import CPU, KERNELS, TARGETS
from tsfast.bench import interpreter
from tsfast.ops.core.planned import forget_plans

pytest_plugins = ["tests.command_line"]

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

# transformers imports PyPI's `kernels`, which the clone's folder of that name would hide.
with mock.patch.object(sys, "path", [x for x in sys.path if Path(x).resolve() != ROOT]):
    if importlib.util.find_spec("kernels"):
        importlib.import_module("kernels")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

os.environ["TSFAST_STRICT"] = "1"  # a fault in a rule is raised, where a user's own code would run

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers share the cores; tests of threading ask for more


# Each has a quicker sibling that takes the same path through the code.
SLOW = (
    r"spills_nothing\[(?!sm_80-0)",
    r"test_tfdnet.py::test_golden\[triton",
    r"(graph_break|test_autocast|with_a_graph_is_the_kernels_gradient)\[triton",
    r"nothing_overwritten\[triton-(swapped_last_axes|lazily_conjugated)",
    r"test_half_precision\[triton-torch.float16",
    r"resumes_to_the_same_weights\[SIGINT",
    r"test_torchrun_reaches_the_weights_of_one_process",
    r"test_an_accuracy_row_is_what_its_command_gives|leaves_its_command",
    r"test_a_local_ray_instance|test_an_sdist_builds_a_wheel",
    r"weights_and_seed\[(tfdnet|fourier).*-kernels",
    r"no_long_divisions\[(?!individual)",
    r"test_serving_is_timed_beside_onnx_runtime",
    r"modelled_with_fewer_launches\[tf",
    r"same_forecast_at_any_batch\[(?!timeemb|dlinear|tfps)",
    r"test_compiles_whole\[(?!timeemb|tf|dlinear|cyclenet|patchtst|film)",
    r"step_matches_float64\[triton-(?!timeemb|tf|fourier|cyclenet|patchtst|composed)",
)


def pytest_itemcollected(item):
    if re.search("|".join(SLOW), item.nodeid):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def quick_interpreter():
    with interpreter.quick_interpreter():
        yield


def _use(target, monkeypatch):
    if target.isa:
        monkeypatch.setenv("TSFAST_CPU_ISA", target.isa)
    with tsfast.use_backend(target.backend):
        yield target


@pytest.fixture(params=TARGETS, ids=str)
def target(request, monkeypatch):
    """Each back end and instruction set in turn, forced."""
    yield from _use(request.param, monkeypatch)


@pytest.fixture(params=KERNELS, ids=str)
def kernel(request, monkeypatch):
    """The best C++ kernels and the Triton ones, forced."""
    yield from _use(request.param, monkeypatch)


@pytest.fixture(params=CPU, ids=str)
def isa(request, monkeypatch):
    """Each instruction set in turn, for whatever runs on the C++ kernels."""
    monkeypatch.setenv("TSFAST_CPU_ISA", request.param.isa)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    forget_plans()


@pytest.fixture
def shared():
    def path(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is absent")
        return SHARED / name

    return path


@pytest.fixture
def golden(shared):
    def load(name):
        with np.load(shared(f"golden/{name}.npz")) as file:
            return {key: torch.from_numpy(file[key]) for key in file}

    return load


@pytest.fixture
def allow_tf32():
    yield lambda: torch.set_float32_matmul_precision("high")
    torch.set_float32_matmul_precision("highest")
