"""Train a model on a file, and store its metrics, checkpoint and plot."""

import argparse
import functools
import json
from pathlib import Path
from typing import Any

from tsfast.cli._arguments import DEVICE, FILE, NAMES, read_file, report
from tsfast.data.reader import name_of
from tsfast.models import MODELS
from tsfast.training import ranks, recipe_for, train
from tsfast.training.fingerprint import read_as_scored
from tsfast.training.folder import stored_run
from tsfast.training.run import PRECISIONS

_RECIPE_FLAGS = {"epochs": int, "patience": int, "batch_size": int, "learning_rate": float}


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    as_json = {"True": "true", "False": "false", "None": "null"}.get(value, value)
    try:
        return name, json.loads(as_json)
    except json.JSONDecodeError:
        return name, value


parser = argparse.ArgumentParser(parents=[FILE, DEVICE])
add = parser.add_argument
add("--model", required=True, choices=MODELS, metavar="NAME", help="%(choices)s")
add("--seq-len", type=int, default=96, help="steps read (default: 96)")
add("--pred-len", type=int, default=96, help="steps forecast (default: 96)")
add("--out", metavar="DIR", help="default: runs/FILE-MODEL-SEQ-PRED")
for name, kind in _RECIPE_FLAGS.items():
    add(f"--{name.replace('_', '-')}", type=kind, help="default: the paper's")
add(
    "--option", type=_option, action="append", default=[], metavar="NAME=VALUE",
    help="a keyword argument of the model, such as hidden=256 or 'slots=[[24,1],[7,24]]'",
)  # fmt: skip
add("--target", **NAMES, help="forecast and score only these columns, from all of them")
add("--seed", type=int, default=0)
add("--precision", choices=PRECISIONS, default="float32", help="bfloat16 trains under autocast")
add("--cuda-graph", action="store_true", help="replay steps as a CUDA graph; never run on a GPU")
add("--save-forecasts", action="store_true", help="write the test forecasts as CSV")
add("--quiet", action="store_true", help="show no progress bars")
existing = parser.add_mutually_exclusive_group()
existing.add_argument("--resume", action="store_true", help="continue the run in DIR")
existing.add_argument("--overwrite", action="store_true", help="replace the run in DIR")


def run(args: argparse.Namespace) -> None:
    out = Path(args.out or f"runs/{name_of(args.file)}-{args.model}-{args.seq_len}-{args.pred_len}")
    stored = stored_run(out).get("settings", {}).get("data") if args.resume else None
    series = read_file(args, functools.partial(read_as_scored, stored=stored))
    given = {name: getattr(args, name) for name in _RECIPE_FLAGS if getattr(args, name) is not None}
    recipe = recipe_for(args.model, series.name, args.pred_len).changed(dict(args.option), **given)
    metrics = train(
        series, args.model, args.seq_len, args.pred_len, out, recipe, args.seed, args.device,
        resume=args.resume, overwrite=args.overwrite, progress=not args.quiet, target=args.target,
        cuda_graph=args.cuda_graph, save_forecasts=args.save_forecasts, precision=args.precision,
    )  # fmt: skip
    report(note for note in metrics.get("notes", []) if note not in series.notes)
    if ranks.is_first():
        print(
            f"test MSE {metrics['mse']:.4f}, MAE {metrics['mae']:.4f} over "
            f"{metrics['test_windows']} windows (epoch {metrics['best_epoch']}, "
            f"{metrics['seconds']:.0f} s on the {metrics['backend']} back end); saved in {out}"
        )
