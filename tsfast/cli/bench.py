"""Regenerate the papers' tables and our own on this device, as Markdown, JSON and charts."""

import argparse
import itertools
import re
from pathlib import Path

import torch
from tqdm import tqdm

from tsfast.bench.accuracy import ACCURACY
from tsfast.bench.field import FIELD
from tsfast.bench.fit import FIT
from tsfast.bench.papers import PAPERS
from tsfast.bench.report import SPEED
from tsfast.bench.serving import SERVING
from tsfast.bench.table import Settings, Table, write_table
from tsfast.bench.tuning import TUNING
from tsfast.ops.core import checks
from tsfast.training.ranks import pick_device

_TABLES = {
    **PAPERS,
    "speed": SPEED,
    "field": FIELD,
    "fit": FIT,
    "serving": SERVING,
    "accuracy": ACCURACY,
    **TUNING,
}
_NEEDING_TRITON = ("gpu-resources", "gpu-host")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = ", ".join([*_TABLES, *_NEEDING_TRITON])
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"{names} (default: the first five)"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: a new folder in runs/")
    parser.add_argument("--overwrite", action="store_true", help="replace tables that are in DIR")
    parser.add_argument(
        "--only", metavar="REGEX", default="", help="rows, such as 'tfdnet-ik (192|336)'"
    )
    parser.add_argument(
        "--data", metavar="DIR", type=Path, help="the files to train on, for the tables' errors"
    )
    parser.add_argument(
        "--most-minutes", type=float, help="skip longer trainings, and print their commands instead"
    )
    parser.add_argument(
        "--library",
        metavar="DIR",
        type=Path,
        help="a checkout of Time-Series-Library, for field and fit; its code is run",
    )
    parser.add_argument("--device", help="default: a GPU if there is one")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    parser.add_argument(
        "--seconds", type=float, default=3, help="seconds for each row (default: 3)"
    )
    parser.add_argument(
        "--most-values", type=int, default=Settings.most_values, help="the sweep's largest B·L·C"
    )
    parser.add_argument(
        "--fit-seconds", type=float, default=60, help="the length of an untouched fit (default: 60)"
    )
    parser.add_argument(
        "--default-allocator", action="store_true", help="let the C library free memory in a fit"
    )
    parser.add_argument(
        "--rounds", type=int, default=3, help="the minimum of timed rounds (default: 3)"
    )


def _table(name: str) -> Table:
    checks.choice("the table", name, [*_TABLES, *_NEEDING_TRITON])
    if name in _TABLES:
        return _TABLES[name]
    from tsfast.bench.gpu_resources import GPU_TABLES

    return GPU_TABLES[name]


def run(args: argparse.Namespace) -> None:
    tables = {name: _table(name) for name in args.tables or PAPERS}
    checks.positive(threads=args.threads, rounds=args.rounds)
    try:
        re.compile(args.only)
    except re.error as error:
        raise ValueError(f"--only is not a regular expression: {error}") from None
    if (args.data or "accuracy" in tables) and not (args.data and args.data.is_dir()):
        raise ValueError("--data must name the folder that holds the data files")
    folders = (Path("runs", f"bench-{n}") for n in itertools.count(1))
    out = args.out or next(folder for folder in folders if not folder.exists())
    for name in tables:
        if (out / f"{name}.json").exists() and not args.overwrite:
            raise FileExistsError(
                f"{out} already has {name}: choose another folder, or pass --overwrite"
            )
    torch.set_num_threads(args.threads)
    timing = not args.no_compile, args.seconds, args.rounds
    settings = Settings(
        out,
        str(pick_device(args.device)),
        *timing,
        args.data,
        args.only,
        args.most_values,
        args.library,
        args.most_minutes,
        args.fit_seconds,
        not args.default_allocator,
    )
    for name, table in tables.items():
        rows, text = [], f"{name}: no row matches --only, or has its file in --data\n"
        for row in tqdm(table.rows(settings), name, unit="row", disable=None):
            rows.append(row)
            text = write_table(
                name, table, rows, settings
            )  # at once, so that an interrupt loses nothing
        print(text)
    print(f"The tables and charts are in {out}")
