"""The tables of `tsfast bench`. TFDNet's Table 4 needs 18 GB. Pick some with -k."""

import pytest

from tsfast.bench import papers, speed, sweep, whole_runs

TABLES = [
    *(papers.timeemb_7, papers.timeemb_8, papers.timeemb_figure_1, papers.tfdnet_4, papers.tfps_11),
    *(speed.speed, speed.limits, sweep.sweep, whole_runs.whole_runs, whole_runs.cpus),
]


@pytest.mark.long(30)
@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.__name__.replace("_", "-"))
def test_table(table, once, report, settings):
    rows = once(lambda: list(table(settings)))
    for row in rows:
        report(row, table.__doc__.splitlines()[0])
    assert rows
