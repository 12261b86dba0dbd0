import gc
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when the kernels are first imported
    # For each kind of absent GPU, torch.manual_seed formats a stack trace, which takes long.
    torch.cuda.manual_seed_all = torch.xpu.manual_seed_all = lambda seed: None

import tsfast
from tests.plans import forget_plans
from tests.targets import CPU, KERNELS, TARGETS
from tests.without_gpu import interpreter

pytest_plugins = ["tests.command_line"]

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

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


def pytest_collection_finish():
    """Else the garbage collector takes a tenth of the time, going over the modules and tests."""
    gc.freeze()
    gc.set_threshold(20_000)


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
