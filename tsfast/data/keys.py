"""Rows that share a time: the series of a long table, or repeats that become one row."""

import functools
import itertools
import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from tsfast.data.layouts import Columns, labels
from tsfast.data.numbers import is_numeric
from tsfast.data.options import RARE, Reading, counted, flag, listed
from tsfast.data.series import DataError
from tsfast.data.timeline import has_time_name

_MOST_KEYS, _MOST_CANDIDATES = 3, 10
_ID_NAME = "id|code|key|store|shop|item|dept|site|station|sensor|zone|meter|series|node"


def _telling_apart(columns: Columns, when: np.ndarray, reading: Reading) -> list[str]:
    """The fewest columns that tell nearly all rows with the same time apart."""
    codes, counts = np.unique(when, return_inverse=True, return_counts=True)[1:]
    sizes = {name: pc.count_distinct(column).as_py() for name, column in columns.items()}
    numbers = [name for name in columns if is_numeric(columns[name], reading)]
    texts = [name for name in columns if name not in numbers and 1 < sizes[name] <= len(when) / 2]
    # A key takes about as many values as there are rows for one time. A measurement takes more.
    few = [name for name in numbers if 1 < sizes[name] <= 2 * counts.max()]
    few.sort(key=lambda name: not re.search(_ID_NAME, name.casefold()))
    tried = {n: pd.factorize(labels(columns[n]))[0] for n in (texts + few)[:_MOST_CANDIDATES]}
    tolerated = min(RARE * len(when), 0.1 * (len(when) - len(counts)))
    for size in range(1, _MOST_KEYS + 1):
        for keys in itertools.combinations(tried, size):
            rows = pd.DataFrame(np.stack([codes, *(tried[key] for key in keys)], 1))
            if set(numbers) - set(keys) and rows.duplicated().sum() < tolerated:
                return list(keys)
    return []


def key_columns(columns: Columns, when: np.ndarray | None, reading: Reading) -> list[str]:
    """The columns that name the series, if they are given or the table is clearly a long one."""
    if given := reading.id or [name for name in columns if name.casefold() == "unique_id"][:1]:
        return list(given)
    if when is None or (times := len(np.unique(when))) > 0.75 * len(when):
        return []
    if not (keys := _telling_apart(columns, when, reading)):
        return []
    is_dense = 3 * len(when) >= times * len(series_of_rows(columns, keys, False)[1])
    if not reading.is_checked and (not is_dense or any(map(has_time_name, keys))):
        return []
    if any(is_numeric(columns[key], reading) for key in keys):
        reading.note(f"took {listed(keys)} to name the series; --id names others")
    return keys


def series_of_rows(
    columns: Columns, keys: list[str], backwards: bool
) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and their names. They keep the order of their first rows in time."""
    way = -1 if backwards else 1
    parts = [labels(columns[key])[::way] for key in keys]
    codes, ids = pd.factorize(functools.reduce(lambda a, b: a + "/" + b, parts))
    return codes[::way], list(ids)


def check_repeats(columns: Columns, keys: list[str], cells: np.ndarray, reading: Reading) -> None:
    """Rows in the same cell of the result are averaged unasked only if rare, or mere copies."""
    counts = np.unique(cells, return_counts=True)[1]
    if not (repeats := len(cells) - len(counts)) or reading.repeats or "repeats" in reading.found:
        return
    problem = f"the time repeats in {counted(repeats, 'row')}"
    advice = "--repeats sum to add them up, or --repeats mean to average them"
    if more := _telling_apart({n: x for n, x in columns.items() if n not in keys}, cells, reading):
        raise DataError(
            f"{problem}, which {listed(more)} tells apart: pass {flag('id', *keys, *more)} to read "
            f"them as separate series, {advice}"
        )
    if repeats <= RARE * len(cells):
        reading.found["repeats"] = "mean"
        return
    rows = pd.DataFrame(np.stack([cells, *map(labels, columns.values())], 1))
    if counts.max() > 2 or rows.duplicated().sum() < repeats:
        raise DataError(f"{problem}: pass {advice}")
