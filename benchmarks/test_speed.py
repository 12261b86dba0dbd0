"""Time, memory and share of the limit for each headline case."""

import pytest

from tsfast.bench.measure import measure
from tsfast.bench.report import target_row
from tsfast.bench.targets import TARGETS
from tsfast.bench.timing import synchronized


@pytest.mark.long(0.5)
@pytest.mark.parametrize("name", TARGETS)
def test_speed(name, benchmark, report, pytestconfig):
    target, device = TARGETS[name], pytestconfig.getoption("--device")
    found = measure(target.case, device, compiled=pytestconfig.option.compile)
    report(target_row(name, target, found, device))
    benchmark(synchronized(target.case.build(device).step, device))
