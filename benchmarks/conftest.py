import tempfile
from pathlib import Path

import pytest
import torch

from tsfast.bench.table import Settings, as_markdown

TABLES = pytest.StashKey[dict]()


def pytest_addoption(parser):
    parser.addoption("--threads", type=int, default=2)
    parser.addoption("--device", default="cpu")
    parser.addoption(
        "--no-compile", action="store_true", help="leave out the torch.compile baseline"
    )


def pytest_configure(config):
    torch.set_num_threads(config.getoption("--threads"))
    config.stash[TABLES] = {}


@pytest.fixture
def report(request, benchmark):
    """Adds a row to the closing table of this file, and to pytest-benchmark's JSON."""

    def add(row, title=None):
        benchmark.extra_info.setdefault("rows", []).append(row)
        request.config.stash[TABLES].setdefault(title or request.path.stem, []).append(row)

    return add


@pytest.fixture
def once(benchmark):
    """Times a long job, which runs a single time."""
    return lambda job, *args: benchmark.pedantic(job, args, rounds=1)


@pytest.fixture
def settings(pytestconfig):
    """Figures and runs go to a new folder in runs/."""
    (runs := pytestconfig.rootpath / "runs").mkdir(exist_ok=True)
    out = Path(tempfile.mkdtemp(prefix="benchmark-", dir=runs))
    yield Settings(
        out, pytestconfig.getoption("--device"), not pytestconfig.getoption("--no-compile")
    )
    if not any(out.iterdir()):
        out.rmdir()


@pytest.fixture
def data_file(request):
    def path(name):
        found = request.config.rootpath.parent / "shared/data" / name
        if not found.exists():
            pytest.skip(f"../shared/data/{name} is absent")
        return found

    return path


def pytest_terminal_summary(terminalreporter, config):
    for name, rows in config.stash[TABLES].items():
        terminalreporter.write_sep("=", name)
        terminalreporter.write_line(as_markdown(rows))
