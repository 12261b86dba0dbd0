"""Train TimeEmb on a generated series or a file, and measure the speed-up over plain PyTorch."""

import argparse
import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

from tsfast.bench.cases import ModelCase
from tsfast.bench.measure import speedup, time_variants
from tsfast.cli._arguments import FORMATS, READING, read_file
from tsfast.data.generated import generate_series
from tsfast.data.windows import Windows
from tsfast.training import recipe_for, train
from tsfast.training.model_options import natural_cycle
from tsfast.training.ranks import pick_device
from tsfast.training.recipes import split_for
from tsfast.training.scoring import score

parser = argparse.ArgumentParser(parents=[READING])
parser.add_argument("file", metavar="FILE", nargs="?", help=FORMATS)
parser.add_argument("--epochs", type=int, default=15)


class SeasonalNaive(nn.Module):
    """Repeats the last cycle."""

    def __init__(self, cycle: int, pred_len: int) -> None:
        super().__init__()
        self.steps = torch.arange(pred_len) % cycle - cycle

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return x[:, self.steps]


def run(args: argparse.Namespace) -> None:
    series = read_file(args) if args.file else generate_series()
    rows, channels = series.values.shape
    length = max(2, min(96, rows // 10))
    print(f"TimeEmb on {args.file or 'a generated series'}: {rows} rows, {channels} channels")
    recipe = recipe_for("timeemb", series.name, length).changed(epochs=args.epochs)
    windows = Windows(series, length, length, split_for(series))
    Path("runs").mkdir(exist_ok=True)
    out = Path("runs", Path(tempfile.mkdtemp(prefix="demo-", dir="runs")).name)
    metrics = train(series, "timeemb", length, length, out, recipe, progress=True)
    cycle = min(natural_cycle(series.clock), length)
    naive = score(SeasonalNaive(cycle, length), windows, windows.test, recipe.batch_size)
    print(f"\nTest error, {length} steps ahead:")
    print(f"  TimeEmb         MSE {metrics['mse']:.3f}  MAE {metrics['mae']:.3f}")
    print(f"  seasonal naive  MSE {naive['mse']:.3f}  MAE {naive['mae']:.3f}")

    case = ModelCase("timeemb", recipe.batch_size, channels, length, length)
    times = time_variants(case, ["eager", "tsfast"], str(pick_device()), seconds=3, rounds=5)
    print(
        f"One training step: {1e3 * times['tsfast']:.1f} ms on the {metrics['backend']} back end, "
        f"{1e3 * times['eager']:.1f} ms in plain PyTorch: a {speedup(times):.1f}× speed-up"
    )
    print(f"The checkpoint and a plot are in {out}")
