"""Print the steps that follow a file as CSV, from a trained run."""

import argparse
import sys

import pandas as pd

from tsfast.cli.reading import add_file_arguments, read_file, report
from tsfast.host.tables import as_text
from tsfast.training import Forecaster


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="DIR", help="the folder that `tsfast train` wrote")
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> None:
    forecaster = Forecaster.load(args.run)
    series = read_file(args, forecaster.read)
    forecast = forecaster.forecast(series)
    report(forecast.notes)
    table = pd.DataFrame(forecast.values, columns=[as_text(name) for name in forecast.columns])
    if forecast.counts is not None:
        table.index = pd.Index(forecast.counts, name="step")
    elif forecast.timestamps is None:
        table.index = pd.RangeIndex(len(table), name="step") + len(series.values)
    else:
        table.index = forecast.timestamps.rename("date")
    table.to_csv(sys.stdout, float_format="%.12g", lineterminator="\n")
