"""A whole `fit` and one `predict` in other libraries, untouched and under `accelerating()`."""

import contextlib
import logging
import operator
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import tsfast
from tsfast.bench.field_models import script_flags
from tsfast.bench.fit_libraries import LIBRARIES
from tsfast.bench.table import Library, Row, Settings, by_library, installed
from tsfast.data import read_series
from tsfast.data.generated import generate_series
from tsfast.host import system
from tsfast.host.processes import in_fresh_process

_SCRIPT_MODELS = "DLinear PatchTST iTransformer TSMixer TimeMixer"
_TRAINING_ROWS, _CHANNELS = 8640, 7  # of ETTh1


def _frame(settings: Settings) -> pd.DataFrame:
    file = settings.file("ETTh1.csv")
    series = read_series(file) if file else generate_series(_TRAINING_ROWS, _CHANNELS)
    frame = pd.DataFrame(series.values, series.timestamps, series.columns).iloc[:_TRAINING_ROWS]
    return ((frame - frame.mean()) / frame.std()).astype("float32")


def _timed(run: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    torch.manual_seed(0)
    np.random.seed(0)
    started = time.perf_counter()
    result = run(*args)
    return time.perf_counter() - started, result


def _steps_for(fit: Callable[[int], Any], seconds: float) -> int:
    """The steps of a fit that takes about `seconds`. The first fit, which imports, is not timed."""
    fit(1)
    fixed, steps = _timed(fit, 1)[0], 4
    while (spent := _timed(fit, steps)[0] - fixed) < seconds / 40:
        steps *= 3
    return max(steps, round((seconds - fixed) / spent * (steps - 1)))


def _fit_row(settings: Settings, fit_model: Callable[..., Any], name: str) -> Row:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    fit = partial(fit_model, name, _frame(settings))
    if not settings.default_allocator:
        system.keep_memory()
    accelerated = tsfast.accelerating(quiet=True)(fit)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        steps = _steps_for(fit, settings.fit_seconds)
        (before, theirs), (after, ours) = _timed(fit, steps), _timed(accelerated, steps)
    change = float(np.sqrt(np.square(ours - theirs).mean()))
    times = {"before s": before, "after s": after, "speed-up": before / after}
    return {"steps": steps, **times, "forecasts differ by": change}


def _script_row(checkout: Path, file: Path, name: str) -> Row:
    """One epoch of the model's own ETTh1 recipe, then its validation and its test."""
    flags = script_flags(checkout, name) or script_flags(checkout, "DLinear")
    flags += ["--model", name, "--train_epochs", "1", "--root_path", str(file.parent.resolve())]
    if "--no_use_gpu" in (checkout / "run.py").read_text("utf-8"):  # older versions look for one
        flags.append("--no_use_gpu")
    seconds = []
    for runner in ([], ["-m", "tsfast", "run"]):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "models").symlink_to(checkout / "models")  # it lists them from there
            command = [sys.executable, *runner, str(checkout / "run.py"), *flags]
            run = partial(subprocess.run, cwd=folder, capture_output=True, text=True)
            spent, done = _timed(run, command)
        if done.returncode:
            return {"speed-up": f"does not run here ({done.stderr.splitlines()[-1]})"}
        seconds.append(spent)
    return {"before s": seconds[0], "after s": seconds[1], "speed-up": seconds[0] / seconds[1]}


def fit(settings: Settings) -> Iterator[Row]:
    """A whole fit and one forecast, untouched and under tsfast.accelerating()

    Wall time on a CPU, with capture, data loading and the optimizer. Part of the gain is torch's
    own fused Adam, and in neuralforecast part is gathering only the sampled windows. The last
    column is the RMS difference of the standardised forecasts: dropout draws other masks.
    """
    libraries, checkout, file = installed(LIBRARIES), settings.library, settings.file("ETTh1.csv")
    if not (libraries or checkout):
        raise ValueError(f"install one of {', '.join(LIBRARIES)}, or pass --library")
    if checkout and not file:
        raise ValueError("--library needs --data, the folder that holds ETTh1.csv")
    yield from by_library(libraries, partial(in_fresh_process, _fit_row, settings), settings)
    if checkout and file:
        scripts = Library(partial(_script_row, checkout.resolve(), file), _SCRIPT_MODELS)
        yield from by_library({"Time-Series-Library": scripts}, operator.call, settings)
