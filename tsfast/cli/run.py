"""Run a Python script or module, and accelerate every model that it trains or calls."""

import argparse
import os
import subprocess
import sys

from tsfast.integrations.scripts import children


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "tsfast run [OPTIONS] (SCRIPT | -m MODULE) [ARGS ...]"
    parser.add_argument("--quiet", action="store_true", help="print no summary at the end")
    parser.add_argument(
        "--no-graphs",
        dest="graphs",
        action="store_const",
        const=False,
        help="only swap the blocks that tsfast knows",
    )
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="NAME",
        help="leave the modules of this path or class as they are; can be repeated",
    )
    parser.add_argument(
        "-m", dest="module", nargs=argparse.REMAINDER, help="run a module, as `python -m` does"
    )
    parser.add_argument("script", nargs=argparse.REMAINDER, help="the script and its arguments")


def run(args: argparse.Namespace) -> int:
    """This process becomes Python itself, so signals and the exit status need no forwarding."""
    if not (args.module or args.script):
        raise ValueError("nothing to run: give a script, or -m and a module")
    # argparse ends the module's arguments at a "--", and takes the rest for a script.
    program = ["-m", *args.module, *args.script] if args.module else args.script
    command = [sys.executable, *program]
    environment = os.environ | children.variables(args.quiet, args.graphs, args.exclude)
    if sys.platform == "win32":  # where `exec` returns to the shell at once
        return subprocess.call(command, env=environment)
    os.execve(sys.executable, command, environment)
