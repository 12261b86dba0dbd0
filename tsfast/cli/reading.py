"""The file argument, which every command reads the same way."""

import argparse
import os
import sys
from collections.abc import Iterable

from tsfast.data import Series, read_series


def add_file_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?" if optional else None, help="the series")


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def report(notes: Iterable[str]) -> None:
    for note in notes if is_first_rank() else ():
        print(f"note: {note}", file=sys.stderr)


def read_file(args: argparse.Namespace) -> Series:
    series = read_series(args.file)
    report(series.notes)
    return series
