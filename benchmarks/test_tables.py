"""The tables of `tsfast bench`. TFDNet's Table 4 needs 18 GB. Pick some with -k."""

import pytest

from tsfast.bench.papers import PAPERS
from tsfast.bench.tuning import TUNING

TABLES = {**PAPERS, **TUNING}


@pytest.mark.long(30)
@pytest.mark.parametrize("name", TABLES)
def test_table(name, once, report, settings):
    rows = once(lambda: list(TABLES[name].rows(settings)))
    for row in rows:
        report(row, name)
    assert rows
