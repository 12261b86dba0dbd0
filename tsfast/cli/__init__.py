"""The `tsfast` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from tsfast.backends import BackendError

COMMANDS = (
    "train",
    "forecast",
    "export",
    "bench",
    "study",
    "periods",
    "drift",
    "info",
    "check",
    "verdicts",
    "demo",
)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="tsfast", description="Fused kernels for long-term time-series forecasting."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    modules = {name: importlib.import_module(f"tsfast.cli.{name}") for name in COMMANDS}
    for name, module in modules.items():
        text = module.__doc__
        module.add_arguments(commands.add_parser(name, help=text, description=text))
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # column names may hold any character
    try:
        return modules[args.command].run(args) or 0
    except (ValueError, OSError, ArithmeticError, MemoryError, ImportError, BackendError) as error:
        print(f"tsfast: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tsfast: interrupted", file=sys.stderr)
        return 130
