"""The argument that says where a command's figure goes."""

import argparse
import itertools
from pathlib import Path


def add_figure_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="PNG", type=Path, help="default: a new file, named after FILE"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the figure if it exists")


def figure_path(args: argparse.Namespace, stem: str) -> Path:
    if args.out is None:
        paths = (Path(f"{stem}-{n}.png" if n > 1 else f"{stem}.png") for n in itertools.count(1))
        return next(path for path in paths if args.overwrite or not path.exists())
    path = args.out if args.out.suffix and not args.out.is_dir() else args.out / f"{stem}.png"
    if path.exists() and not args.overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    return path
