"""The long tables. TFDNet's Table 4 needs 18 GB. Pick one with -k "test_table and NAME"."""

import importlib.util

import pytest

from benchmarks.sweep import sweep
from tsfast.bench import papers, speed

TABLES = [
    *(papers.timeemb_7, papers.timeemb_8, papers.timeemb_figure_1, papers.tfdnet_4, papers.tfps_11),
    *(speed.speed, sweep),
]
if importlib.util.find_spec("triton"):
    from benchmarks.host_time import gpu_host
    from tests.without_gpu.gpu_resources import gpu_resources

    TABLES += [gpu_host, gpu_resources]


@pytest.mark.long(30)
@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.__name__.replace("_", "-"))
def test_table(table, once, report, settings):
    rows = once(lambda: list(table(settings)))
    for row in rows:
        report(row, table.__doc__.splitlines()[0])
    assert rows
