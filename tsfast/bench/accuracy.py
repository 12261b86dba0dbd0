"""Every model on the public files, beside the papers' values, with the command for each row."""

import itertools
import json
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from tsfast.bench.table import Row, Settings, Table
from tsfast.models import MODELS

# seq_len and pred_len.
FILES = {
    "ETTh1": (96, 96),
    "ETTh2": (96, 96),
    "ETTm1": (96, 96),
    "ETTm2": (96, 96),
    "weather": (96, 96),
    "exchange_rate": (96, 96),
    "national_illness": (96, 24),
    "los_speed": (24, 12),
}
# MSE and MAE at the horizon of FILES.
PAPERS = {
    ("ETTh1", "timeemb"): "0.366 / 0.387",
    ("ETTh2", "timeemb"): "0.277 / 0.328",
    ("ETTm1", "timeemb"): "0.304",
    ("ETTm2", "timeemb"): "0.163 / 0.242",
    ("weather", "timeemb"): "0.150 / 0.190",
    ("ETTm1", "tfdnet-ik"): "0.283",
    ("ETTm2", "tfdnet-ik"): "0.157",
    ("weather", "tfdnet-ik"): "0.143",
    ("ETTh1", "tfdnet-ik"): "0.359 / 0.386",
    ("ETTh2", "tfdnet-ik"): "0.268 / 0.329",
    ("national_illness", "tfdnet-ik"): "1.834 / 0.823",
    ("ETTh1", "tfdnet-mk"): "0.356 / 0.383",
    ("ETTh2", "tfdnet-mk"): "0.266 / 0.328",
    ("national_illness", "tfdnet-mk"): "1.786 / 0.829",
    ("ETTh1", "tfps"): "0.398 / 0.413",
    ("ETTh2", "tfps"): "0.313 / 0.355",
    ("ETTh1", "patchlinear"): "0.365 / 0.392",
    ("ETTh2", "patchlinear"): "0.270 / 0.337",
    ("exchange_rate", "patchlinear"): "0.083",
}
_LONGER_HORIZONS = {
    ("ETTh1", "timeemb"): {192: "0.417", 336: "0.457", 720: "0.459"},
    ("ETTh2", "timeemb"): {192: "0.356", 336: "0.400", 720: "0.416"},
    ("ETTm1", "timeemb"): {192: "0.354", 336: "0.379", 720: "0.435"},
    ("ETTm2", "timeemb"): {192: "0.226", 336: "0.286", 720: "0.383"},
    ("weather", "timeemb"): {192: "0.200", 336: "0.259", 720: "0.339"},
}
_ETT_LENGTHS = {"tfdnet-ik": 512, "tfdnet-mk": 512, "patchlinear": 336}
# Where no paper's value is at stake, a size that two CPU cores train in minutes.
_SMALLER = {
    "fourier-transformer": "--epochs 2 --option d_model=32 --option hidden=64 --option heads=2",
    "patchtst": "--option d_model=16",
    "simpletm": "--option d_model=32",
    "pointlinear": "--option d_model=8",
    "tfps": "--epochs 10",
    "tfdnet-ik": "--epochs 10",
    "tfdnet-mk": "--epochs 10",
}


def arguments(file: str, model: str, horizon: int | None = None) -> str:
    seq_len, pred_len = FILES[file][0], horizon or FILES[file][1]
    seq_len = _ETT_LENGTHS.get(model, seq_len) if file.startswith(("ETT", "weather")) else seq_len
    seq_len = {"ETTm1": 336, "ETTm2": 720}.get(file, seq_len) if "tfdnet" in model else seq_len
    flags = "" if (file, model) in PAPERS else _SMALLER.get(model, "")
    if file == "los_speed":  # of 207 channels, with whose square the experts grow
        flags = "--epochs 10 --option d_model=4" if model == "tfps" else flags or "--epochs 10"
    return f"--model {model} --seq-len {seq_len} --pred-len {pred_len} {flags.strip()}".strip()


def trained(file: Path, flags: str, out: Path, device: str) -> Row:
    """Trains in a process of its own, or takes up a run that is already in `out`."""
    command = [sys.executable, "-m", "tsfast", "train", str(file), *shlex.split(flags)]
    command += ["--out", str(out), "--device", device, "--resume", "--quiet"]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        return {"MSE / MAE": (result.stderr.splitlines() or ["the process was killed"])[-1]}
    metrics = json.loads((out / "metrics.json").read_text("utf-8"))
    return {"MSE / MAE": f"{metrics['mse']:.3f} / {metrics['mae']:.3f}"}


def _rows(settings: Settings) -> Iterator[Row]:
    for file, model in itertools.product(FILES, MODELS):
        if not (path := settings.file(f"{file}.csv")) or model == "composed":
            continue
        usual = FILES[file][1]
        papers = {usual: PAPERS.get((file, model), ""), **_LONGER_HORIZONS.get((file, model), {})}
        for horizon, paper in papers.items():
            if settings.wants(f"{file} {model} {horizon}") if settings.only else paper:
                flags = arguments(file, model, horizon)
                name = f"{model}-{file}" + f"-{horizon}" * (horizon != usual)
                found = trained(path, flags, settings.out / "runs" / name, settings.device)
                row = {"file": file, "model": model, "horizon": horizon, **found, "paper": paper}
                yield row | {"command": f"`tsfast train {path.name} {flags}`"}


ACCURACY = Table(
    "Accuracy",
    "Test error on the standardised scale, with seed 0. The files come from the folder that --data "
    "names. Rows without a paper's value run where --only matches them. "
    "PatchLinear's published values are its best of many conditions.",
    _rows,
)
