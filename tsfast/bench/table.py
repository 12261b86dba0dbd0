"""Writes the tables of `tsfast bench` as Markdown, JSON and charts."""

import importlib.util
import inspect
import platform
import re
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from tsfast.backends import native
from tsfast.host.figures import figure
from tsfast.host.files import write_json, write_text
from tsfast.host.tables import markdown_table

Row = dict[str, Any]  # a number's unit is in its column's name
FORMAT_VERSION = 1
NO_FIT = "does not fit"
_NAMING_COLUMNS = ("library", "case", "model", "L", "horizon")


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
    library: Path | None = None
    most_minutes: float | None = None
    fit_seconds: float = 60.0
    default_allocator: bool = False

    @property
    def timing(self) -> tuple[str, float, int]:
        return self.device, self.seconds, self.rounds

    @property
    def variants(self) -> list[str]:
        return ["eager", "compiled", "tsfast"] if self.compiled else ["eager", "tsfast"]

    def wants(self, *row: Any) -> bool:
        return bool(re.search(self.only, " ".join(map(str, row))))

    def file(self, name: str) -> Path | None:
        files = self.data.glob("*") if self.data else ()
        return next((path for path in files if path.name.lower() == name.lower()), None)


Chart = Callable[[Path, list[Row], str], None]  # draws the rows into a file, under a title


@dataclass(frozen=True)
class Table:
    """The caption is a title, an empty line and notes. By default it is the docstring of `rows`."""

    rows: Callable[[Settings], Iterator[Row]]
    chart: Chart | None = None
    caption: str = ""


class Library(NamedTuple):
    function: Callable[..., Any]  # takes a model's name
    models: str  # their names, between spaces


def installed(libraries: dict[str, Library]) -> dict[str, Library]:
    return {package: x for package, x in libraries.items() if importlib.util.find_spec(package)}


def by_library(
    libraries: dict[str, Library], measure: Callable[..., Row], settings: Settings,
    column: str = "speed-up", **labels: Any,
) -> Iterator[Row]:  # fmt: skip
    """`measure(function, model, **labels)` for each model, then summaries of one column."""
    summaries: dict[str, Callable[[list[float]], float]] = {
        "geometric mean": statistics.geometric_mean,
        "median": statistics.median,
        "worst": min,
    }
    for library, (function, models) in libraries.items():
        gains = []
        for name in models.split():
            row = {"library": library, "model": name, **labels}
            if settings.wants(*row.values()):
                try:
                    row |= measure(function, name, **labels)
                except MemoryError:
                    row[column] = NO_FIT
                gains += [row[column]] if isinstance(row.get(column), float) else []
                yield row
        for name, summary in summaries.items() if len(gains) > 1 else ():
            yield {"library": library, "model": name, **labels, column: summary(gains)}


def hardware(device: str) -> str:
    if device.startswith("cuda"):
        name = torch.cuda.get_device_name(device)
    else:
        info = Path("/proc/cpuinfo")
        found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
        cpu = found[1] if found else platform.machine()
        isa = native.instruction_set() if native.INSTRUCTION_SETS else "no kernels"
        name = f"{cpu}, {isa}, {torch.get_num_threads()} threads"
    return f"{name}; torch {torch.__version__}, tsfast {metadata.version('tsfast-kernels')}"


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else value


def as_markdown(rows: list[Row]) -> str:
    """Lists and dictionaries are left to the JSON file."""
    return markdown_table(
        [{k: _cell(x) for k, x in row.items() if not isinstance(x, list | dict)} for row in rows]
    )


def write_table(name: str, table: Table, rows: list[Row], settings: Settings) -> str:
    machine, path = hardware(settings.device), settings.out / name
    title, notes = (table.caption or str(inspect.getdoc(table.rows))).split("\n\n")
    stored = {"title": title, "notes": notes.replace("\n", " "), "hardware": machine, "rows": rows}
    write_json(path.with_suffix(".json"), {"format_version": FORMAT_VERSION, **stored})
    text = f"## {title}\n\n{notes}\n\n{as_markdown(rows)}\n\nRun on {machine}.\n"
    write_text(path.with_suffix(".md"), text)
    if table.chart:
        table.chart(path.with_suffix(".png"), rows, f"{title}\n{machine}")
    return text


def bars(*columns: str, label: str) -> Chart:
    """A chart with one bar for each of these columns in each row. A cell of text has none."""

    def draw(path: Path, rows: list[Row], title: str) -> None:
        frame = pd.DataFrame(rows, columns=columns).apply(pd.to_numeric, errors="coerce")
        frame.index = pd.DataFrame(rows).filter(_NAMING_COLUMNS).astype(str).agg(" ".join, axis=1)
        with figure(path, size=(8, max(4, 1 + 0.3 * len(rows)))) as (axes,):
            frame.plot.barh(ax=axes, width=0.8, xlabel=label, legend=len(columns) > 1)
            axes.invert_yaxis()
            axes.set_title(title, fontsize=9)
            for drawn in axes.containers:
                axes.bar_label(drawn, fmt=lambda x: _cell(x) if x else "", padding=2, fontsize=7)

    return draw
