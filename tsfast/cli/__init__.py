"""The `tsfast` command. Each subcommand is a module with a `parser` and a `run`."""

import argparse
import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Sequence

import tsfast

COMMANDS = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
_EXPLAINED = ValueError, OSError, ArithmeticError, MemoryError, ImportError


def main(argv: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(sys.argv[1:] if argv is None else argv)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`. Python flushes both streams once more as it exits.
        for descriptor in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        return 141  # what a shell reports for any program that a closed pipe has ended
    except (*_EXPLAINED, tsfast.BackendError) as error:
        print(f"tsfast: error: {' '.join(str(error).split()) or repr(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tsfast: interrupted", file=sys.stderr)
        return 130


def _run(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="tsfast", description="Fused kernels for long-term time-series forecasting."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    names = argv[:1] if argv and argv[0] in COMMANDS else COMMANDS  # each takes time to import
    modules = {name: importlib.import_module(f"tsfast.cli.{name}") for name in names}
    for name, module in modules.items():
        text, own = module.__doc__, module.parser
        commands.add_parser(
            name, help=text, description=text, usage=own.usage, parents=[own], add_help=False
        )
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # column names may hold any character
    return modules[args.command].run(args) or 0
