"""A table that `tsfast bench` fills row by row, and writes as Markdown, JSON and a chart."""

import platform
import re
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from tsfast.backends import native
from tsfast.host.figures import figure
from tsfast.host.files import write_json, write_text
from tsfast.host.tables import markdown_table

Row = dict[str, Any]
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Settings:
    """The flags of `tsfast bench`, which describes them."""

    out: Path = Path()
    device: str = "cpu"
    compiled: bool = True
    seconds: float = 3.0
    rounds: int = 3
    data: Path | None = None
    only: str = ""
    most_values: int = 10_000_000
    library: Path | None = None
    most_minutes: float | None = None
    fit_seconds: float = 60.0
    keeps_memory: bool = True

    def wants(self, row: str) -> bool:
        return bool(re.search(self.only, row))

    def file(self, name: str) -> Path | None:
        found = (
            [p for p in self.data.glob("*") if p.name.lower() == name.lower()] if self.data else []
        )
        return found[0] if found else None


@dataclass(frozen=True)
class Table:
    """`draw(axes, rows)` makes the chart. A number's unit is in its column's name."""

    title: str
    notes: str
    rows: Callable[[Settings], Iterator[Row]]
    draw: Callable[[Any, list[Row]], None] | None = None


def with_summary(rows: Iterable[Row], column: str = "speed-up") -> Iterator[Row]:
    """The rows of one library's models, then the geometric mean, the median and the worst."""
    gains = []
    for row in rows:
        gains += [row[column]] if isinstance(row.get(column), float) else []
        yield row
    summaries: dict[str, Callable[[list[float]], float]] = {
        "geometric mean": statistics.geometric_mean,
        "median": statistics.median,
        "worst": min,
    }
    for name, summary in summaries.items() if len(gains) > 1 else ():
        yield {"library": row["library"], "model": name, column: summary(gains)}


def hardware(device: str) -> str:
    if device.startswith("cuda"):
        name = torch.cuda.get_device_name(device)
    else:
        info = Path("/proc/cpuinfo")
        found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
        isa = native.instruction_set() if native.INSTRUCTION_SETS else "no kernels"
        name = (
            f"{found[1] if found else platform.machine()}, {isa}, {torch.get_num_threads()} threads"
        )
    return f"{name}; torch {torch.__version__}, tsfast {metadata.version('tsfast-kernels')}"


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else value


def as_markdown(rows: list[Row]) -> str:
    return markdown_table([{name: _cell(value) for name, value in row.items()} for row in rows])


def write_table(name: str, table: Table, rows: list[Row], settings: Settings) -> str:
    machine, path = hardware(settings.device), settings.out / name
    stored = {"title": table.title, "notes": table.notes, "hardware": machine, "rows": rows}
    write_json(path.with_suffix(".json"), {"format_version": FORMAT_VERSION, **stored})
    text = f"## {table.title}\n\n{table.notes}\n\n{as_markdown(rows)}\n\nRun on {machine}.\n"
    write_text(path.with_suffix(".md"), text)
    if table.draw:
        with figure(path.with_suffix(".png"), size=(8, max(4, 1 + 0.3 * len(rows)))) as (axes,):
            table.draw(axes, rows)
            axes.set_title(f"{table.title}\n{machine}", fontsize=9)
    return text


def bars(
    *columns: str, label: str, names: tuple[str, ...] = ("model",)
) -> Callable[[Any, list[Row]], None]:
    """A chart with one bar for each of these columns in each row. A cell of text has none."""

    def draw(axes: Any, rows: list[Row]) -> None:
        height = 0.8 / len(columns)
        for i, column in enumerate(columns):
            found = {
                y + i * height: r[column]
                for y, r in enumerate(rows)
                if isinstance(r.get(column), float | int)
            }
            if found:
                drawn = axes.barh(list(found), list(found.values()), height, label=column)
                axes.bar_label(
                    drawn, [_cell(value) for value in found.values()], padding=2, fontsize=7
                )
        ticks = [y + 0.4 - height / 2 for y in range(len(rows))]
        axes.set_yticks(ticks, [" ".join(str(row[name]) for name in names) for row in rows])
        axes.set(xlabel=label, ylim=(len(rows), -0.5))
        if len(axes.containers) > 1:
            axes.legend()

    return draw
