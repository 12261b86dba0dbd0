"""Every model on the public files, beside the papers' values, with the command for each row."""

import itertools
import json
import shlex
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

from tsfast.bench.table import Row, Settings
from tsfast.models import MODELS

PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))


def _published_errors(file: str, model: str) -> dict[int, str]:
    return {int(h): error for h, error in PUBLISHED["error"].get(model, {}).get(file, {}).items()}


def arguments(file: str, model: str, horizon: int | None = None) -> str:
    seq_len, pred_len = PUBLISHED["lengths"][file]
    seq_len = PUBLISHED["seq_len"].get(model, {}).get(file, seq_len)
    flags = "" if _published_errors(file, model) else PUBLISHED["smaller"].get(model, "")
    if file == "los_speed":  # of 207 channels, with whose square the experts grow
        flags = "--epochs 10 --option d_model=4" if model == "tfps" else flags or "--epochs 10"
    return f"--model {model} --seq-len {seq_len} --pred-len {horizon or pred_len} {flags}".strip()


def trained(file: Path, flags: str, out: Path, device: str) -> str:
    """The test MSE / MAE. Trains in a process of its own, or takes up the run in `out`."""
    command = [sys.executable, "-m", "tsfast", "train", str(file), *shlex.split(flags)]
    command += ["--out", str(out), "--device", device, "--resume", "--quiet"]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        return (result.stderr.splitlines() or ["the process was killed"])[-1]
    metrics = json.loads((out / "metrics.json").read_text("utf-8"))
    return f"{metrics['mse']:.3f} / {metrics['mae']:.3f}"


def accuracy(settings: Settings) -> Iterator[Row]:
    """Accuracy

    Test error on the standardised scale, with seed 0. The files come from the folder that --data
    names. Rows without a paper's value run where --only matches them. PatchLinear's published
    values are its best of many conditions.
    """
    for (file, (_, usual)), model in itertools.product(PUBLISHED["lengths"].items(), MODELS):
        if not (path := settings.file(f"{file}.csv")) or model == "composed":
            continue
        for horizon, paper in ({usual: ""} | _published_errors(file, model)).items():
            if settings.wants(file, model, horizon) if settings.only else paper:
                flags = arguments(file, model, horizon)
                name = f"{model}-{file}" + f"-{horizon}" * (horizon != usual)
                found = trained(path, flags, settings.out / "runs" / name, settings.device)
                row = {"file": file, "model": model, "horizon": horizon, "MSE / MAE": found}
                yield row | {"paper": paper, "command": f"`tsfast train {path.name} {flags}`"}
