"""Each headline op over a range of one size."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tsfast.bench.headlines import HEADLINE_OPS
from tsfast.bench.measure import measure
from tsfast.bench.table import Row, Settings
from tsfast.host.figures import figure
from tsfast.host.processes import in_fresh_process

_COLUMNS = 4  # of the chart
_SIDES = {"eager": "0.45", "tsfast": "#2171b5"}  # and their colours


def draw(path: Path, rows: list[Row], title: str) -> None:
    ops = pd.DataFrame(rows).groupby("op", sort=False)
    count = -(-len(ops) // _COLUMNS)
    with figure(path, count, _COLUMNS, size=(12, 0.6 + 2.6 * count)) as panels:
        for axes, (name, op) in zip(panels, ops, strict=False):
            for side, colour in _SIDES.items():
                band = op[f"{side} p20"], op[f"{side} p80"]
                axes.fill_between(op["size"], *band, color=colour, alpha=0.25, linewidth=0)
                axes.loglog(op["size"], op[f"{side} ms"], ".-", color=colour, label=side)
            axes.set(title=name, xlabel=op["axis"].iloc[0], ylabel="ms")
            axes.set_xticks([], minor=True)
            ticks = zip(op["size"], op["speed-up"], strict=True)
            axes.set_xticks(op["size"], [f"{n}\n{gain:.1f}×" for n, gain in ticks], fontsize=8)
        for axes in panels[len(ops) :]:
            axes.remove()
        panels[0].legend(frameon=False)
        panels[0].figure.suptitle(title, fontsize=9)


def scaling(settings: Settings) -> Iterator[Row]:
    """Headline ops over a range of one size

    Forward and backward in float32, beside eager PyTorch. Each median stands with its 20th and 80th
    percentile. The other sizes are those of the op's last shape in tsfast/bench/headlines.py.
    """
    for name in filter(settings.wants, HEADLINE_OPS):
        op = HEADLINE_OPS[name]
        each = replace(settings, seconds=settings.seconds / len(op.sweep), compiled=False)
        for size in op.sweep:
            case = replace(op.cases[-1], sizes=op.cases[-1].sizes | {op.axis: size})
            found = in_fresh_process(measure, case, each)
            row: Row = {"op": name, "axis": op.axis, "size": size}
            for side in _SIDES:
                low, median, high = 1e3 * np.percentile(found["times"][side], (20, 50, 80))
                row |= {f"{side} ms": median, f"{side} p20": low, f"{side} p80": high}
            yield row | {column: found[column] for column in ("speed-up", "share of limit")}
