"""Print the steps that follow a file as CSV, from a trained run."""

import argparse
import sys

import numpy as np
import pandas as pd

from tsfast.cli._arguments import add_file_arguments, read_file, report
from tsfast.host.tables import write_csv
from tsfast.training import Forecaster


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="DIR", help="the folder that `tsfast train` wrote")
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> None:
    forecaster = Forecaster.load(args.run)
    series = read_file(args, forecaster.read)
    forecast = forecaster.forecast(series)
    report(forecast.notes)
    times = forecast.counts if forecast.timestamps is None else forecast.timestamps
    times = len(series.values) + np.arange(len(forecast.values)) if times is None else times
    table = pd.DataFrame(forecast.values, times, forecast.columns)
    label = "step" if forecast.timestamps is None else "date"
    write_csv(table, sys.stdout, [label], float_format="%.12g")
