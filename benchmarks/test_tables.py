"""The long tables. TFDNet's Table 4 needs 18 GB. Pick one with -k "test_table and NAME"."""

import importlib.util

import pytest

from benchmarks.sweep import sweep
from tsfast.bench import papers, speed
from tsfast.bench.table import Table

TABLES = papers.TABLES | {"speed": Table(speed.speed), "sweep": Table(sweep)}
if importlib.util.find_spec("triton"):
    from benchmarks.host_time import gpu_host
    from tests.without_gpu.gpu_resources import gpu_resources

    TABLES |= {"gpu-host": Table(gpu_host), "gpu-resources": Table(gpu_resources)}


@pytest.mark.long(30)
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_table(table, once, report, settings):
    rows = once(lambda: list(table.rows(settings)))
    for row in rows:
        report(row, (table.caption or table.rows.__doc__).splitlines()[0])
    assert rows
