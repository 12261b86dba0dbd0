"""Regenerate the papers' tables and our own on this device, as Markdown, JSON and charts."""

import argparse
import dataclasses
import importlib
import itertools
import re
from pathlib import Path

import torch
from tqdm import tqdm

from tsfast.bench.table import Settings, write_table
from tsfast.ops.core import checks
from tsfast.training.ranks import pick_device

_PAPERS = ("timeemb-7", "timeemb-8", "timeemb-figure-1", "tfdnet-4", "tfps-11")
# Each table's module in tsfast.bench. Its function there has its name.
MODULES = {
    **dict.fromkeys(_PAPERS, "papers"),
    **{name: name for name in ("speed", "scaling", "field", "fit", "serving", "accuracy", "gpu")},
    "gpu-compile": "gpu",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "tables", nargs="*", metavar="TABLE", help=f"{', '.join(MODULES)} (default: the first five)"
    )
    add("--out", metavar="DIR", type=Path, help="default: a new folder in runs/")
    add("--overwrite", action="store_true", help="replace tables that are in DIR")
    add("--only", metavar="REGEX", help="rows, such as 'tfdnet-ik (192|336)'")
    add("--data", metavar="DIR", type=Path, help="the files to train on, for the tables' errors")
    add("--most-minutes", type=float, help="skip longer trainings, and print their commands")
    add("--library", metavar="DIR", type=Path, help="a checkout of Time-Series-Library; it is run")
    add("--device", help="default: a GPU if there is one")
    add("--threads", type=int, default=torch.get_num_threads())
    add("--no-compile", action="store_false", dest="compiled", help="leave out torch.compile")
    add("--seconds", type=float, help="seconds for each row (default: 3)")
    add("--rounds", type=int, default=3, help="the minimum of timed rounds (default: 3)")
    add("--fit-seconds", type=float, help="the length of an untouched fit (default: 60)")
    add("--default-allocator", action="store_true", help="let the C library free memory in a fit")


def run(args: argparse.Namespace) -> None:
    names = args.tables or _PAPERS
    checks.positive(threads=args.threads, rounds=args.rounds)
    try:
        re.compile(args.only or "")
    except re.error as error:
        raise ValueError(f"--only is not a regular expression: {error}") from None
    if (args.data or "accuracy" in names) and not (args.data and args.data.is_dir()):
        raise ValueError("--data must name the folder that holds the data files")
    folders = (Path("runs", f"bench-{n}") for n in itertools.count(1))
    args.out = out = args.out or next(folder for folder in folders if not folder.exists())
    for name in names:
        checks.choice("the table", name, list(MODULES))
        if (out / f"{name}.json").exists() and not args.overwrite:
            raise FileExistsError(f"{out} has {name}: choose another folder, or pass --overwrite")
    torch.set_num_threads(args.threads)
    args.device = str(pick_device(args.device))
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    for name in names:
        module = importlib.import_module(f"tsfast.bench.{MODULES[name]}")
        table = getattr(module, name.replace("-", "_"))
        rows, text = [], f"{name}: no row matches --only, or has its file in --data\n"
        for row in tqdm(table(settings), name, unit="row", disable=None):
            rows.append(row)
            text = write_table(name, table, rows, settings)  # so that an interrupt loses nothing
        print(text)
    print(f"The tables and charts are in {out}")
