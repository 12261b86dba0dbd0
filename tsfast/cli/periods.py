"""List a file's dominant periods with their share of the variance, and draw the spectrum."""

import argparse
import math

import torch

from tsfast.cli._arguments import FIGURE, FILE, figure_path, read_file
from tsfast.data.windows import Scaler
from tsfast.host.figures import figure
from tsfast.host.tables import markdown_table
from tsfast.ops.frequencies import find_periods

parser = argparse.ArgumentParser(parents=[FILE, FIGURE])
parser.add_argument("-k", "--k", type=int, help="how many (default: 10, or what the length allows)")


def run(args: argparse.Namespace) -> None:
    series = read_file(args)
    rows, path = len(series.values), figure_path(args, f"{series.name}-periods")
    x = Scaler.fit(series, rows).scale(series.values)
    omega, shares = find_periods(x, max(1, min(10, rows // 16)) if args.k is None else args.k)
    periods = (2 * math.pi / omega).tolist()
    names = [series.clock.describe(p) if series.clock else f"{p:.1f} steps" for p in periods]
    table = [
        {"period": name, "steps": f"{period:.3f}", "share of variance": f"{share:.1%}"}
        for name, period, share in zip(names, periods, shares.tolist(), strict=True)
    ]
    power = torch.fft.rfft(x, dim=0)[1:].abs().square().sum(1)
    bin_periods = rows / torch.arange(1, len(power) + 1)
    with figure(path, size=(9, 4)) as (plot,):
        plot.loglog(bin_periods, power / power.sum(), color="0.4", linewidth=0.6)
        plot.plot(periods, shares, "o", color="C3")
        for name, period, share in list(zip(names, periods, shares, strict=True))[:5]:
            plot.annotate(name, (period, share), (3, 4), textcoords="offset points", fontsize=8)
        plot.set(title=series.name, xlabel="period in steps", ylabel="share of variance")
    print(f"{markdown_table(table)}\n\nThe spectrum is in {path}")
