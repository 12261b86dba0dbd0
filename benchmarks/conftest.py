"""Options, and what the benchmarks share. docs/benchmarks.md says how to run them."""

import tempfile
from pathlib import Path

import pytest
import torch

from benchmarks.closing import draw, paired
from tsfast.bench.table import Settings, as_markdown, hardware

TABLES = pytest.StashKey[dict]()
TIMED = pytest.StashKey[list]()
SECONDS_FOR_A_CASE = {"torch.compile": 40, "pytorch": 2.5, "tsfast": 2}  # on two cores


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
    config.stash[TABLES], config.stash[TIMED] = {}, []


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
    def minutes(item):
        if long := item.get_closest_marker("long"):
            return long.args[0]
        return SECONDS_FOR_A_CASE[item.callspec.params["implementation"]] / 60

    return f"Estimated time on two cores: {sum(map(minutes, items)):.0f} minutes"


def new_folder(config):
    (runs := config.rootpath / "runs").mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix="benchmark-", dir=runs))


@pytest.fixture
def timed(pytestconfig):
    """The benchmarks that the closing table and the chart show."""
    return pytestconfig.stash[TIMED]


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
    out = new_folder(pytestconfig)
    yield Settings(out, pytestconfig.option.device, pytestconfig.option.compile)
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


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    for name, rows in config.stash[TABLES].items():
        terminalreporter.write_sep("=", name)
        terminalreporter.write_line(as_markdown(rows))
    if rows := paired(config.stash[TIMED]):
        terminalreporter.write_sep("=", "median times and peak memory")
        terminalreporter.write_line(as_markdown(rows))
        terminalreporter.write_line(f"Run on {hardware(config.option.device)}.")
    if rows := paired(x for x in config.stash[TIMED] if x.name.startswith("test_op")):
        chart = config.option.chart or new_folder(config) / "speed.svg"
        draw(rows, chart, hardware(config.option.device))
        terminalreporter.write_line(f"The chart is {chart}")
