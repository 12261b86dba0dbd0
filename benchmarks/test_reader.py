"""Time and memory of the reader at Traffic's size, and at ten times its rows."""

import time

import numpy as np
import pandas as pd
import pytest

from tsfast.data import read_series
from tsfast.host.processes import in_fresh_process, watch_memory


def cost_of_reading(path):
    peak, started = watch_memory(), time.perf_counter()
    return len(read_series(path).values), time.perf_counter() - started, peak()


@pytest.mark.long(1)
def test_growth(once, report, tmp_path):
    cells = [
        ",".join(f"{v:.4f}" for v in row) for row in np.random.default_rng(0).random((97, 862))
    ]
    for rows in (17_544, 175_440):
        with (tmp_path / f"{rows}.csv").open("w") as file:
            file.write(",".join(["date", *map(str, range(862))]) + "\n")
            for i, stamp in enumerate(pd.date_range("2000-01-01", periods=rows, freq="h")):
                file.write(f"{stamp},{cells[i % 97]}\n")
    paths = [tmp_path / f"{rows}.csv" for rows in (17_544, 175_440)]
    costs = once(lambda: [in_fresh_process(cost_of_reading, path) for path in paths])
    for rows, seconds, size in costs:
        report({"rows of 862": rows, "seconds": seconds, "peak MB": size / 1e6})
    assert [cost[0] for cost in costs] == [17_544, 175_440]
