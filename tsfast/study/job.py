"""One training run of a study. It touches no file, so it can run on any machine."""

import importlib
import math
import time
from typing import Any, NamedTuple

import torch

from tsfast.data import Series
from tsfast.data.windows import Windows
from tsfast.host.processes import watch_memory
from tsfast.models.names import options_of
from tsfast.study.spec import RECIPE_KEYS, Settings
from tsfast.training.model_options import model_for
from tsfast.training.ranks import pick_device
from tsfast.training.recipes import recipe_for, split_for
from tsfast.training.trainer import DivergedError, Trainer

Result = dict[str, Any]


class Job(NamedTuple):
    settings: Settings
    seed: int
    plugins: list[str]
    device: str


def failure(error: BaseException) -> Result:
    status = "diverged" if isinstance(error, DivergedError) else "failed"
    return {"status": status, "error": " ".join(f"{type(error).__name__}: {error}".split())}


def run_job(job: Job, series: Series) -> Result:
    """Runs on one thread, so that the result does not depend on how many run side by side."""
    torch.set_num_threads(1)
    try:
        return _train(job, series)
    except Exception as error:  # whatever a user's stage raises belongs in the report
        return failure(error)


def _train(job: Job, series: Series) -> Result:
    for plugin in job.plugins:
        importlib.import_module(plugin)
    settings, device = job.settings, pick_device(job.device)
    peak, started = watch_memory(str(device)), time.perf_counter()
    sizes = settings["seq_len"], settings["pred_len"]
    windows = Windows(series, *sizes, split_for(series), device)
    name = settings.get("model", "composed")
    given = {key: settings[key] for key in options_of(name) if key in settings}
    fields = {key: settings[key] for key in RECIPE_KEYS if key in settings and key not in given}
    recipe = recipe_for(name, series.name, sizes[1]).changed(given, **fields)
    model, _ = model_for(name, windows, recipe.options, job.seed)
    trainer = Trainer(model, windows, recipe, job.seed)
    trainer.fit()
    score = trainer.score(windows.test)
    if not math.isfinite(score["mse"]):
        raise DivergedError("the test error is not finite")
    return {
        "status": "ok",
        "mse": score["mse"],
        "mae": score["mae"],
        "epochs": len(trainer.history),
        "seconds": time.perf_counter() - started,
        "peak_bytes": peak(),
    }
