"""Run every op on this device against the reference, and print its error and speed-up."""

import argparse
import platform
from pathlib import Path

import torch

from tsfast.backends import select, verdicts
from tsfast.bench.cases import OpCase
from tsfast.bench.measure import speedup, variant
from tsfast.cli._arguments import DEVICE
from tsfast.host.files import write_json
from tsfast.host.timing import interleaved_medians
from tsfast.ops.core import checks
from tsfast.ops.core.trial import error_summary
from tsfast.runtime.trees import leaves
from tsfast.samples import OpSamples, all_samples
from tsfast.samples.comparison import convert, errors
from tsfast.training.ranks import pick_device

_COLUMNS = "op", "back end", "largest error", "result", "speed-up over eager"
_LINE = "{:26} {:10} {:14} {:7} {}"

parser = argparse.ArgumentParser(parents=[DEVICE])
parser.add_argument("ops", nargs="*", metavar="OP", help="default: all")
parser.add_argument("--report", metavar="FILE", type=Path, help="write a file for a bug report")
parser.add_argument("--overwrite", action="store_true", help="replace that file")


def _check(samples: OpSamples, device: str) -> dict[str, str]:
    row = {"op": samples.name}
    found: list[float] = []
    for sizes in ({}, *samples.awkward):
        arguments = convert(samples.arguments(**sizes), lambda x: x.to(device))
        row["back end"] = samples.backend_for(leaves(arguments)[0])
        try:
            found += errors(samples, arguments, row["back end"]).values()
        except Exception as error:  # compilers raise errors of many classes
            return row | {"result": f"FAILED: {error_summary(error)}"}
    passed = all(error <= samples.tolerance for error in found)
    row |= {"largest error": f"{max(found):.1e}", "result": "ok" if passed else "FAILED"}
    interpreted = row["back end"] == "triton" and device == "cpu"
    if passed and not interpreted:
        workload = OpCase(samples.name, samples.paper[0]).build(device)
        runs = {name: variant(workload, name) for name in ("tsfast", "eager")}
        for run in [*runs.values()] * 3:  # for trials and plans
            run()
        times = interleaved_medians(runs, device, seconds=0.3, rounds=3)
        row["speed-up over eager"] = f"{speedup(times):.1f}×"
    return row


def run(args: argparse.Namespace) -> int:
    device, known = str(pick_device(args.device)), all_samples()
    for name in args.ops:
        checks.choice("the op", name, list(known))
    if args.report and args.report.exists() and not args.overwrite:
        raise FileExistsError(f"{args.report} exists: choose another name, or pass --overwrite")
    on_cpu = select(torch.empty(0, device=device)) in ("cpu", "reference")
    names = args.ops or [name for name in known if on_cpu or known[name].has_triton_kernel]
    rows = []
    print(_LINE.format(*_COLUMNS))
    for name in names:
        rows.append(_check(known[name], device))
        print(_LINE.format(*(rows[-1].get(column, "") for column in _COLUMNS)), flush=True)
    if args.report:
        where = torch.device(device)
        system = {"system": f"{platform.system()} {platform.machine()}"}
        report = {
            "format_version": verdicts.FORMAT_VERSION,
            "setting": verdicts.setting(where) | system,
            "ops": rows,
            "verdicts": [verdict._asdict() for verdict in verdicts.stored(where)],
        }
        write_json(args.report, report)
    return int(any(row["result"] != "ok" for row in rows))
