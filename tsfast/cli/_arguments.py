"""The arguments that commands share, as parent parsers, and the functions that act on them."""

import argparse
import itertools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tsfast.data import Series, read_series
from tsfast.data.options import CHOICES, OPTIONS, Reading
from tsfast.training import ranks

FORMATS = "CSV, TSV, JSON, Parquet, xlsx, npy, npz or tsf, gzipped or not"
NAMES: Any = {"action": "append", "default": [], "metavar": "NAME[,NAME]"}

READING = argparse.ArgumentParser(add_help=False)
add = READING.add_argument_group("options for an ambiguous file").add_argument
add("--date-order", choices=CHOICES["date_order"], help="whether the day or the month comes first")
add("--date-format", metavar="FORMAT", help="in strptime codes, such as '%%d %%b %%y'")
add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="a point or a comma")
add("--separator", type=lambda text: {"\\t": "\t", "tab": "\t"}.get(text, text))
add("--encoding", help="such as cp1252 (default: UTF-8, or a byte-order mark's)")
add("--header", action=argparse.BooleanOptionalAction, help="whether row 1 holds the names")
add("--header-row", type=int, metavar="N", help="the line that holds the names, from 1")
add("--fill", choices=CHOICES["fill"], help="what absent values become (default: last)")
add("--repeats", choices=CHOICES["repeats"], help="how rows with the same time become one")
add("--sheet", help="of an xlsx file")
add("--missing", action="append", default=[], metavar="VALUE", help="stands for no value")
add("--keep-sentinels", action="store_true", help="keep values such as -9999")
add("--keep-rows", action="store_true", help="sort, merge and add no rows")
add("--time", **NAMES, help="the columns that hold the time")
add("--id", **NAMES, help="in a long table, the columns that name the series")
add("--columns", **NAMES, help="the columns to read as channels")
add("--freq", metavar="ALIAS", help="the step as pandas names it, such as h, D, B or ME")

FILE = argparse.ArgumentParser(add_help=False, parents=[READING])
FILE.add_argument("file", metavar="FILE", help=FORMATS)

RUN = argparse.ArgumentParser(add_help=False)
RUN.add_argument("run", metavar="DIR", help="the folder that `tsfast train` wrote")

DEVICE = argparse.ArgumentParser(add_help=False)
DEVICE.add_argument("--device", help="default: a GPU if there is one")

FIGURE = argparse.ArgumentParser(add_help=False)
FIGURE.add_argument("--out", metavar="PNG", type=Path, help="default: a new file, named after FILE")
FIGURE.add_argument("--overwrite", action="store_true", help="replace the figure if it exists")


def report(notes: Iterable[str]) -> None:
    for note in notes if ranks.is_first() else ():
        print(f"note: {note}", file=sys.stderr)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    return Reading(**{name: getattr(args, name) for name in OPTIONS}).given()


def read_file(args: argparse.Namespace, read: Callable[..., Series] = read_series) -> Series:
    series = read(args.file, **reading_options(args))
    report(series.notes)
    return series


def figure_path(args: argparse.Namespace, stem: str) -> Path:
    if args.out is None:
        paths = (Path(f"{stem}-{n}.png" if n > 1 else f"{stem}.png") for n in itertools.count(1))
        return next(path for path in paths if args.overwrite or not path.exists())
    path = args.out if args.out.suffix and not args.out.is_dir() else args.out / f"{stem}.png"
    if path.exists() and not args.overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    return path
