"""Run a paired study of composed models, or resume it, and write its report."""

import argparse

from tsfast.cli._arguments import READING, reading_options
from tsfast.study import load_spec, run_study
from tsfast.study.spec import SHIPPED

parser = argparse.ArgumentParser(parents=[READING])
add = parser.add_argument
add("spec", metavar="SPEC", help=f"a TOML file, or one of {', '.join(SHIPPED)}")
add("--out", metavar="DIR", required=True, help="where results are kept")
add("--data", metavar="DIR", help="where the files are (default: beside SPEC, or here)")
add("--workers", type=int, help="local processes (default: one for each core)")
add(
    "--ray", nargs="?", const="local", metavar="ADDRESS",
    help="run on a Ray cluster; without an address, on a local one",
)  # fmt: skip
add("--device", default="cpu", help="of each run (default: cpu)")
add("--retry-failed", action="store_true", help="run failed runs again")
add("--quiet", action="store_true", help="show no progress bar")


def run(args: argparse.Namespace) -> None:
    report = run_study(
        load_spec(args.spec, args.data), args.out, args.workers, args.ray, args.device,
        args.retry_failed, progress=not args.quiet, reading=reading_options(args),
    )  # fmt: skip
    print(f"{report.markdown}\nThe report, its tables and its plots are in {args.out}")
