"""Run a paired study of composed models, or resume it, and write its report."""

import argparse

from tsfast.cli._arguments import add_reading_arguments, reading_options
from tsfast.study import load_spec, run_study
from tsfast.study.spec import shipped_specs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "spec", metavar="SPEC", help=f"a TOML file, or one of {', '.join(shipped_specs())}"
    )
    parser.add_argument("--out", metavar="DIR", required=True, help="where results are kept")
    parser.add_argument(
        "--data", metavar="DIR", help="where the files are (default: beside SPEC, or here)"
    )
    parser.add_argument("--workers", type=int, help="local processes (default: one for each core)")
    parser.add_argument(
        "--ray", nargs="?", const="local", metavar="ADDRESS",
        help="run on a Ray cluster; without an address, on a local one",
    )  # fmt: skip
    parser.add_argument("--device", default="cpu", help="of each run (default: cpu)")
    parser.add_argument("--retry-failed", action="store_true", help="run failed runs again")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    report = run_study(
        load_spec(args.spec, args.data), args.out, args.workers, args.ray, args.device,
        args.retry_failed, progress=not args.quiet, reading=reading_options(args),
    )  # fmt: skip
    print(f"{report.markdown}\nThe report, its tables and its plots are in {args.out}")
