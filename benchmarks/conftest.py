import pytest
import torch

from tsfast.tables import markdown_table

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

    def add(row):
        benchmark.extra_info.update(row)
        request.config.stash[TABLES].setdefault(request.path.stem, []).append(row)

    return add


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
        terminalreporter.write_line(markdown_table(rows))
