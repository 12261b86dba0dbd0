"""Show what the trials of the GPU kernels found, or delete that so that they are tried again."""

import argparse

from tsfast.backends import verdicts
from tsfast.host.tables import markdown_table
from tsfast.training.ranks import pick_device


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="delete those of every device")
    parser.add_argument("--device", help="default: a GPU if there is one")


def run(args: argparse.Namespace) -> None:
    if args.clear:
        print(f"Deleted {verdicts.clear()} verdicts. Each kernel is tried again at its next use.")
    elif found := verdicts.stored(pick_device(args.device)):
        print(markdown_table([verdict._asdict() for verdict in found]))
    else:
        print("No kernel has had its trial on this device yet.")
