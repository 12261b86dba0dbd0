"""Print how far a file's patches drift apart, in time and in frequency, and draw the heat maps."""

import argparse
import itertools

import torch

from tsfast import ops
from tsfast.cli._arguments import FIGURE, FILE, figure_path, read_file
from tsfast.data.windows import Scaler
from tsfast.host.figures import figure
from tsfast.host.tables import markdown_table
from tsfast.ops.core import checks
from tsfast.reference.discrepancy import median_distance

parser = argparse.ArgumentParser(parents=[FILE, FIGURE])
parser.add_argument("--patches", type=int, default=32, help="patches to compare (default: 32)")
parser.add_argument("--patch-len", type=int, help="default: what covers the file, up to 2,048")


def _between(patches: torch.Tensor) -> torch.Tensor:
    """The MMD of every pair in `[patches, samples, C]`, at one bandwidth so that they compare."""
    sigma = float(median_distance(patches.flatten(0, 1)))
    result = torch.zeros(len(patches), len(patches))
    for i, j in itertools.combinations(range(len(patches)), 2):
        result[i, j] = result[j, i] = ops.mmd(patches[i], patches[j], sigma)
    return result


def run(args: argparse.Namespace) -> None:
    series = read_file(args)
    rows, path = len(series.values), figure_path(args, f"{series.name}-drift")
    checks.positive(patches=args.patches)
    length = min(2048, max(16, rows // args.patches)) if args.patch_len is None else args.patch_len
    checks.positive(patch_len=length)
    count = min(args.patches, rows // length)
    if count < 2 or length < 4:
        needed = f"{max(2, count)} patches of {max(4, length)} steps"
        raise ValueError(f"the series is too short: {rows} rows do not give {needed}")
    # A sample is one step across all channels, or the magnitudes of one bin of the patch's DFT.
    steps = Scaler.fit(series, rows).scale(series.values[-count * length :]).view(count, length, -1)
    bins = torch.fft.rfft(steps, dim=1, norm="ortho").abs().contiguous()
    drift = {"time": _between(steps), "frequency": _between(bins)}
    print(f"Squared MMD between the last {count} patches of {length} steps; 0 means no drift.\n")
    table = []
    for domain, values in drift.items():
        i, j = divmod(int((values - 9 * torch.eye(count)).argmax()), count)
        mean, neighbours = values.sum() / (count * (count - 1)), values.diagonal(1).mean()
        row = {"domain": domain, "mean": f"{mean:.4f}", "neighbours": f"{neighbours:.4f}"}
        table.append(row | {"largest": f"{values[i, j]:.4f}, patches {i} and {j}"})
    with figure(path, columns=2, size=(10, 4.2)) as axes:
        for plot, (domain, values) in zip(axes, drift.items(), strict=True):
            image = plot.imshow(values.clamp(min=0), cmap="magma")
            plot.figure.colorbar(image, label="squared MMD")
            plot.set(title=f"Drift in {domain}", xlabel="patch", ylabel="patch")
    print(f"{markdown_table(table)}\n\nThe heat maps are in {path}")
