"""Other people's forecasters at their own sizes: neuralforecast's, and those of a checkout of
Time-Series-Library. Each builder gives a model in training mode and the arguments of a call."""

import argparse
import ast
import contextlib
import functools
import importlib
import io
import logging
import re
import shlex
import string
import sys
from pathlib import Path

import torch

from tsfast.bench.cases import Built
from tsfast.bench.table import Library

_LENGTH, _CHANNELS, _BATCH = 96, 7, 32


def time_series_library(checkout: Path) -> Library:
    names = sorted(path.stem for path in checkout.glob("models/[!_]*.py"))
    return Library(functools.partial(_library_model, checkout.resolve()), " ".join(names))


def _parser(checkout: Path) -> argparse.ArgumentParser:
    """run.py's own flags, without running the rest of it."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for node in ast.walk(ast.parse((checkout / "run.py").read_text("utf-8"))):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "parser.add_argument":
            node.keywords = [word for word in node.keywords if word.arg != "required"]
            eval(compile(ast.Expression(node), "run.py", "eval"), {"parser": parser})
    return parser


def script_flags(checkout: Path, name: str) -> list[str]:
    """The flags of the first run in the model's ETTh1 script, which is at horizon 96."""
    script = checkout / "scripts/long_term_forecast/ETT_script" / f"{name}_ETTh1.sh"
    text = script.read_text("utf-8").replace("\\\n", " ") if script.exists() else ""
    values = dict(reversed(re.findall(r"^\s*(\w+)=\(?([^\s)]+)", text, re.M)))
    values |= dict(re.findall(r"^\s*for (\w+) in (\w+)", text, re.M))
    command = re.search(r"run\.py(.*)", re.sub(r"\[\$\w+\]", "", text))
    return shlex.split(string.Template(command[1]).safe_substitute(values)) if command else []


def _library_model(checkout: Path, name: str) -> Built:
    settings = _parser(checkout).parse_known_args(script_flags(checkout, name))[0]
    settings.task_name, settings.device = "long_term_forecast", torch.device("cpu")
    sys.path.insert(0, str(checkout))
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(checkout):
        model = importlib.import_module(f"models.{name}").Model(settings).float()
    batch, ahead = settings.batch_size, settings.label_len + settings.pred_len
    series = [torch.randn(batch, length, _CHANNELS) for length in (settings.seq_len, ahead)]
    marks = [torch.rand(*x.shape[:2], 4) - 0.5 for x in series]
    return model, (series[0], marks[0], series[1], marks[1])


def neuralforecast_model(name: str) -> Built:
    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    kind = getattr(importlib.import_module("neuralforecast.models"), name)
    together = kind.MULTIVARIATE
    model = kind(h=_LENGTH, input_size=_LENGTH, **({"n_series": _CHANNELS} if together else {}))
    y = torch.randn((_BATCH, _LENGTH, _CHANNELS) if together else (_BATCH * _CHANNELS, _LENGTH, 1))
    extra = dict.fromkeys(("futr_exog", "hist_exog", "stat_exog"))
    return model, ({"insample_y": y, "insample_mask": torch.ones_like(y), **extra},)


NEURALFORECAST = Library(
    neuralforecast_model,
    "DLinear NHITS TiDE PatchTST TimesNet Autoformer FEDformer VanillaTransformer iTransformer "
    "TSMixer TimeMixer TimeXer SOFTS RMoK",
)
