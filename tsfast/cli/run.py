"""Run a Python script or module, and accelerate every model that it trains or calls."""

import argparse
import os
import subprocess
import sys

from tsfast.integrations.scripts import children

parser = argparse.ArgumentParser(usage="tsfast run [OPTIONS] (SCRIPT | -m MODULE) [ARGS ...]")
add = parser.add_argument
add("--quiet", action="store_true", help="print no summary at the end")
add("--no-graphs", action="store_true", help="only swap the blocks that tsfast knows")
add("--exclude", action="append", metavar="NAME", help="a module path or class to skip; repeatable")
add("-m", dest="module", nargs=argparse.REMAINDER, help="run a module, as `python -m` does")
add("script", nargs=argparse.REMAINDER, help="the script and its arguments")


def run(args: argparse.Namespace) -> int:
    """This process becomes Python itself, so signals and the exit status need no forwarding."""
    if not (args.module or args.script):
        raise ValueError("nothing to run: give a script, or -m and a module")
    # argparse ends the module's arguments at a "--", and takes the rest for a script.
    program = ["-m", *args.module, *args.script] if args.module else args.script
    command = [sys.executable, *program]
    graphs = False if args.no_graphs else None
    environment = os.environ | children.variables(args.quiet, graphs, args.exclude or [])
    if sys.platform == "win32":  # where `exec` returns to the shell at once
        return subprocess.call(command, env=environment)
    os.execve(sys.executable, command, environment)
