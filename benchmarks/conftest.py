"""Options, and what the benchmarks share. docs/benchmarks.md says how to run them."""

import functools
import tempfile
from pathlib import Path

import pytest
import torch

from benchmarks.chart import draw
from tsfast.bench.table import Settings, as_markdown, hardware, write_table
from tsfast.cli import bench

TABLES = pytest.StashKey[dict]()


def pytest_addoption(parser):
    parser.addoption("--threads", type=int, default=torch.get_num_threads())
    parser.addoption("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.addoption("--all-ops", action="store_true", help="time every op")
    parser.addoption("--compile", action="store_true", help="add torch.compile as a baseline")
    parser.addoption("--no-compile", action="store_false", dest="compile", help="the default")
    parser.addoption("--chart", type=Path, help="default: speed.svg in a new folder in runs/")
    parser.addoption("--long", action="store_true", help="add the papers' tables and accuracy runs")


def pytest_configure(config):
    torch.set_num_threads(config.getoption("--threads"))
    config.addinivalue_line("markers", "long(minutes): runs only with --long, or if it is named")
    config.stash[TABLES] = {}


def pytest_collection_modifyitems(config, items):
    named = " ".join([config.option.keyword, *config.args])
    left_out = [
        item
        for item in items
        if item.get_closest_marker("long")
        and not (config.option.long or item.originalname in named or item.path.stem in named)
    ]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def pytest_report_collectionfinish(items):
    marks = [item.get_closest_marker("long") for item in items]
    minutes = sum(mark.args[0] if mark else 0.025 for mark in marks)
    return f"Estimated time on two cores, without torch.compile: {minutes:.0f} minutes"


@functools.cache
def new_folder(config):
    """For this session's charts."""
    (runs := config.rootpath / "runs").mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix="benchmark-", dir=runs))


@pytest.fixture
def tables(pytestconfig):
    """The rows of each closing table, by its title."""
    return pytestconfig.stash[TABLES]


@pytest.fixture
def report(request, benchmark, tables):
    """Adds a row to the closing table of this file, and to pytest-benchmark's JSON."""

    def add(row, title=None):
        benchmark.extra_info.setdefault("rows", []).append(row)
        tables.setdefault(title or request.path.stem, []).append(row)

    return add


@pytest.fixture
def once(benchmark):
    """Times a long job, which runs a single time."""
    return lambda job, *args: benchmark.pedantic(job, args, rounds=1)


@pytest.fixture
def settings(pytestconfig, request):
    out = new_folder(pytestconfig) / request.node.name
    return Settings(out, pytestconfig.option.device, pytestconfig.option.compile)


@pytest.fixture
def data_file(request):
    def path(name):
        found = request.config.rootpath.parent / "shared/data" / name
        if not found.exists():
            pytest.skip(f"../shared/data/{name} is absent")
        return found

    return path


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    tables, machine = config.stash[TABLES], hardware(config.option.device)
    for title, rows in tables.items():
        terminalreporter.write_sep("=", title)
        terminalreporter.write_line(as_markdown(rows))
    if tables:
        terminalreporter.write_line(f"Run on {machine}.")
    if "ops" in tables:
        path = config.option.chart or new_folder(config) / "speed.svg"
        draw(tables["ops"], path, machine)
        terminalreporter.write_line(f"The chart of the ops is {path}")
    if "sizes" in tables:
        settings = Settings(new_folder(config), config.option.device)
        write_table("scaling", bench.TABLES["scaling"], tables["sizes"], settings)
        terminalreporter.write_line(f"The chart of the sizes is {settings.out / 'scaling.png'}")
