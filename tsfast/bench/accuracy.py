"""Every model on the public files, beside the papers' values, with the command for each row."""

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
PAPERS = {
    ("ETTh1", "timeemb"): "0.366 / 0.387",
    ("ETTh2", "timeemb"): "0.277 / 0.328",
    ("ETTm1", "timeemb"): "0.304",
    ("ETTm2", "timeemb"): "0.163",
    ("weather", "timeemb"): "0.150",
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


def arguments(file: str, model: str) -> str:
    seq_len, pred_len = FILES[file]
    seq_len = _ETT_LENGTHS.get(model, seq_len) if file.startswith(("ETT", "weather")) else seq_len
    seq_len = {"ETTm1": 336, "ETTm2": 720}.get(file, seq_len) if "tfdnet" in model else seq_len
    flags = "" if (file, model) in PAPERS else _SMALLER.get(model, "")
    if file == "weather":  # whose -9999s the papers score
        flags += " --keep-sentinels"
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
    for file in FILES:
        for model in MODELS:
            path, flags = settings.file(f"{file}.csv"), arguments(file, model)
            asked = settings.wants(f"{file} {model}") if settings.only else (file, model) in PAPERS
            if path and model != "composed" and asked:
                found = trained(
                    path, flags, settings.out / "runs" / f"{model}-{file}", settings.device
                )
                paper, command = (
                    PAPERS.get((file, model), ""),
                    f"`tsfast train {path.name} {flags}`",
                )
                yield {"file": file, "model": model, **found, "paper": paper, "command": command}


ACCURACY = Table(
    "Accuracy",
    "Test error on the standardised scale, with seed 0. The files come from the folder that --data "
    "names. Rows without a paper's value run where --only matches them. "
    "PatchLinear's published values are its best of many conditions.",
    _rows,
)
