"""Regenerate the papers' tables and our own on this device, as Markdown, JSON and charts."""

import argparse
import dataclasses
import itertools
import re
from pathlib import Path

import torch
from tqdm import tqdm

from tsfast.bench import accuracy, field, fit, gpu, papers, scaling, serving, speed
from tsfast.bench.table import Settings, Table, bars, write_table
from tsfast.cli._arguments import DEVICE
from tsfast.ops.core import checks
from tsfast.training.ranks import pick_device

TABLES = papers.TABLES | {
    "speed": Table(speed.speed, bars("speed-up", label="times faster than the best baseline")),
    "scaling": Table(scaling.scaling, scaling.draw),
    "field": Table(field.field, bars("speed-up", label="times faster than the best baseline")),
    "fit": Table(fit.fit, bars("speed-up", label="times faster than the untouched fit")),
    "serving": Table(serving.serving),
    "accuracy": Table(accuracy.accuracy),
    "gpu": Table(gpu.gpu),
    "gpu-compile": Table(gpu.gpu_compile),
}

parser = argparse.ArgumentParser(parents=[DEVICE])
add = parser.add_argument
add("tables", nargs="*", metavar="TABLE", help=f"{', '.join(TABLES)} (default: the first five)")
add("--out", metavar="DIR", type=Path, help="default: a new folder in runs/")
add("--overwrite", action="store_true", help="replace tables that are in DIR")
add("--only", metavar="REGEX", help="rows, such as 'tfdnet-ik (192|336)'")
add("--data", metavar="DIR", type=Path, help="the files to train on, for the tables' errors")
add("--most-minutes", type=float, help="skip longer trainings, and print their commands")
add("--library", metavar="DIR", type=Path, help="a checkout of Time-Series-Library; it is run")
add("--threads", type=int, default=torch.get_num_threads())
add("--no-compile", action="store_false", dest="compiled", help="leave out torch.compile")
add("--seconds", type=float, help="seconds for each row (default: 3)")
add("--rounds", type=int, default=3, help="the minimum of timed rounds (default: 3)")
add("--fit-seconds", type=float, help="the length of an untouched fit (default: 60)")
add("--default-allocator", action="store_true", help="let the C library free memory in a fit")


def run(args: argparse.Namespace) -> None:
    names = args.tables or papers.TABLES
    checks.positive(threads=args.threads, rounds=args.rounds)
    try:
        re.compile(args.only or "")
    except re.error as error:
        raise ValueError(f"--only is not a regular expression: {error}") from None
    if (args.data or "accuracy" in names) and not (args.data and args.data.is_dir()):
        raise ValueError("--data must name the folder that holds the data files")
    if args.library and not all((args.library / x).exists() for x in ("run.py", "models")):
        raise ValueError(f"{args.library} is no checkout of Time-Series-Library: it has no run.py")
    folders = (Path("runs", f"bench-{n}") for n in itertools.count(1))
    args.out = out = args.out or next(folder for folder in folders if not folder.exists())
    for name in names:
        checks.choice("the table", name, list(TABLES))
        if (out / f"{name}.json").exists() and not args.overwrite:
            raise FileExistsError(f"{out} has {name}: choose another folder, or pass --overwrite")
    torch.set_num_threads(args.threads)
    args.device = str(pick_device(args.device))
    given = {flag.name: getattr(args, flag.name) for flag in dataclasses.fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    for name in names:
        table = TABLES[name]
        rows, text = [], f"{name}: no row matches --only, or has its file in --data\n"
        for row in tqdm(table.rows(settings), name, unit="row", disable=None):
            rows.append(row)
            text = write_table(name, table, rows, settings)  # so that an interrupt loses nothing
        print(text)
    print(f"The tables and charts are in {out}")
