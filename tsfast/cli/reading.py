"""The file argument, which every command reads the same way."""

import argparse
import os
import sys
from collections.abc import Iterable
from dataclasses import fields

from tsfast.data import Series, read_series
from tsfast.data.options import DATE_ORDERS, Reading


def add_file_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?" if optional else None,
        help="CSV, TSV, Parquet, xlsx, npy or npz, gzipped or not",
    )  # fmt: skip
    add = parser.add_argument_group("reading FILE, where it cannot tell").add_argument
    add("--date-order", choices=DATE_ORDERS, help="whether the day or the month comes first")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--separator", type=lambda text: {"\\t": "\t", "tab": "\t"}.get(text, text))
    add("--encoding", help="such as cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether row 1 holds the names")
    add("--sheet", help="of an xlsx file")
    add("--missing", action="append", default=[], metavar="VALUE", help="stands for no value")
    add("--keep-sentinels", action="store_true", help="keep values such as -9999")


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def report(notes: Iterable[str]) -> None:
    for note in notes if is_first_rank() else ():
        print(f"note: {note}", file=sys.stderr)


def read_file(args: argparse.Namespace) -> Series:
    options = {f.name: getattr(args, f.name) for f in fields(Reading) if f.name != "notes"}
    series = read_series(args.file, **options)
    report(series.notes)
    return series
