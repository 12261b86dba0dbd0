"""Show the results of the GPU kernels' first-use tests, or delete them to test again."""

import argparse

from tsfast.backends import verdicts
from tsfast.cli._arguments import DEVICE
from tsfast.host.tables import markdown_table
from tsfast.training.ranks import pick_device

parser = argparse.ArgumentParser(parents=[DEVICE])
parser.add_argument("--clear", action="store_true", help="delete the results for all devices")


def run(args: argparse.Namespace) -> None:
    if args.clear:
        print(f"Deleted {verdicts.clear()} results. Each kernel is tested again at its next use.")
    elif found := verdicts.stored(pick_device(args.device)):
        print(markdown_table([verdict._asdict() for verdict in found]))
    else:
        print("No kernel has been tested on this device yet.")
