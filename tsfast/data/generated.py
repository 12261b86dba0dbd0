"""A seeded series for the demo and the tests, so that neither needs a download."""

import numpy as np

from tsfast.data.clock import MONDAY, Clock
from tsfast.data.series import Series


def generate_series(rows: int = 6000, channels: int = 7, seed: int = 0) -> Series:
    """Hourly values: a daily and a weekly cycle, a slow drift and noise, in unequal units."""
    random = np.random.default_rng(seed)
    hours = np.arange(rows)[:, None]
    values = 0.3 * random.normal(size=(rows, channels))
    values += 0.02 * random.normal(size=(rows, channels)).cumsum(0)
    for period, size in ((24, 1.0), (12, 0.5), (168, 0.6)):
        values += size * np.sin(2 * np.pi * (hours / period + random.random(channels)))
    values = values * random.uniform(1, 20, channels) + random.uniform(50, 500, channels)
    clock = Clock(3600)
    columns = [f"sensor {i + 1}" for i in range(channels)]
    return Series(values, columns, clock.stamps(MONDAY.replace(year=2024), rows), clock)
