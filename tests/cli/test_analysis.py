import re

import numpy as np


def test_periods_in_the_files_units(cli, file, tmp_path):
    text = cli("periods", file, "-k", 3)
    assert re.search(r"24\.0 h .*%", text) and "12.0 h" in text
    assert (tmp_path / "series-periods.png").stat().st_size > 1000
    assert "--overwrite" in cli("periods", file, "--out", "series-periods.png", fails=True)
    assert "too large" in cli("periods", file, "-k", 400, fails=True)


def test_the_daily_period_of_real_files(cli, shared):
    assert "| 24.0 h" in cli("periods", shared("data/ETTh1.csv"))
    steps = re.findall(r"([\d.]+) steps", cli("periods", shared("data/los_speed.csv")))
    assert any(abs(float(period) - 288) < 6 for period in steps[:3])


def test_drift_finds_the_patch_that_moved(cli, tmp_path):
    values = np.random.default_rng(0).normal(size=(800, 2))
    values[300:400] += 4
    np.save("shifted.npy", values)
    text = cli("drift", "shifted.npy", "--patches", 8)
    assert re.search(r"time .*patches (3 and \d|\d and 3)", text) and "frequency" in text
    assert (tmp_path / "shifted-drift.png").exists()
    assert "too short" in cli("drift", "shifted.npy", "--patch-len", 500, fails=True)
