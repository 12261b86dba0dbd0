"""Print the steps that follow a file as CSV, from a trained run."""

import argparse
import sys

import pandas as pd

from tsfast.cli._arguments import FILE, RUN, read_file, report
from tsfast.host.tables import write_csv
from tsfast.training import Forecaster

parser = argparse.ArgumentParser(parents=[RUN, FILE])


def run(args: argparse.Namespace) -> None:
    forecaster = Forecaster.load(args.run)
    forecast = forecaster.forecast(read_file(args, forecaster.read))
    report(forecast.notes)
    table = pd.DataFrame(forecast.values, forecast.times, forecast.columns)
    write_csv(table, sys.stdout, [str(table.index.name)], float_format="%.12g")
