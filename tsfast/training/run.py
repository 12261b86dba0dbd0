"""A whole run: from a series to a folder with metrics, a checkpoint and a plot."""

import dataclasses
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tsfast.backends import select
from tsfast.backends.cuda_graph import check_device
from tsfast.data import Series
from tsfast.data.options import spelled
from tsfast.data.windows import Windows
from tsfast.host.files import contents, replacing, write_json
from tsfast.migrations import runs
from tsfast.ops.core import checks
from tsfast.training import checkpoint, folder, ranks
from tsfast.training.fingerprint import fingerprint, matching
from tsfast.training.folder import FORECASTS, METRICS, PLOT, PROGRESS
from tsfast.training.forecaster import Forecaster
from tsfast.training.model_options import model_for
from tsfast.training.plot import plot_last_window
from tsfast.training.recipes import Recipe, recipe_for, split_for
from tsfast.training.scoring import errors_by_channel
from tsfast.training.trainer import Trainer

PRECISIONS = "float32", "bfloat16"


def train(
    series: Series, model: str, seq_len: int, pred_len: int, out: str | Path,
    recipe: Recipe | None = None, seed: int = 0, device: str | None = None, autocast: bool = False,
    resume: bool = False, overwrite: bool = False, progress: bool = False,
    target: str | Sequence[str] = (), cuda_graph: bool = False, save_forecasts: bool = False,
    precision: str = "float32",
) -> dict[str, Any]:  # fmt: skip
    """Trains the named model, stores the run in `out`, and returns its metrics.

    The recipe defaults to the paper's. `out` must be empty unless `resume` continues the run in it
    or `overwrite` replaces that run. Under torchrun every rank calls this, and rank 0 writes.
    With `target`, only those columns are forecast and scored, from all of them. `cuda_graph`
    replays each step as a CUDA graph, which has never run on a device. `save_forecasts` writes the
    forecast of every test window to test_forecasts.csv, also for a finished run that is resumed.
    `precision="bfloat16"`, which `autocast=True` also means, trains under `torch.autocast`.
    """
    if cuda_graph:
        check_device(ranks.pick_device(device))
        if int(os.environ.get("WORLD_SIZE", ranks.world_size())) > 1:
            raise ValueError("a CUDA graph holds one process's step: leave it off under torchrun")
    checks.positive(seq_len=seq_len, pred_len=pred_len)
    checks.non_negative("seed", seed)
    checks.choice("precision", precision, PRECISIONS)
    out, recipe = Path(out), recipe or recipe_for(model, series.name, pred_len)
    autocast = autocast or precision == "bfloat16"
    settings: dict[str, Any] = {"model": model, "seq_len": seq_len, "pred_len": pred_len}
    settings |= {"seed": seed, "precision": "bfloat16" if autocast else "float32"}
    settings |= json.loads(json.dumps(dataclasses.asdict(recipe)))
    given = [target] if target and isinstance(target, str) else target or []
    if targets := spelled("target", given, series.columns):
        settings["target"] = targets
    settings["data"] = fingerprint(series)
    with folder.locked(out):
        stored = folder.stored_run(out) if resume else {}
        if stored:
            if same := matching(series, stored["settings"].get("data")):
                series, settings["data"] = same, stored["settings"]["data"]
            settings = _continued(stored["settings"], settings, series.name, out)
            recipe = Recipe(**{name: settings[name] for name in vars(recipe)})
        elif contents(out) and not overwrite:
            has_run = (out / PROGRESS).exists() or (out / METRICS).exists()
            flags = "--resume or --overwrite" if has_run else "--overwrite"
            raise FileExistsError(f"{out} is not empty: choose another folder, or pass {flags}")
        if stored and "tensors" not in stored:
            run = Forecaster.load(out)  # a run whose weights are damaged is not finished
            if save_forecasts and ranks.is_first():
                windows = Windows(series, seq_len, pred_len, split_for(series), scaler=run.scaler)
                with replacing(out / FORECASTS) as file:
                    errors_by_channel(run, windows, recipe.batch_size, file)
            return stored
        where, scored = ranks.pick_device(device), [*map(series.columns.index, targets)]
        with ranks.joined(where):
            windows = Windows(series, seq_len, pred_len, split_for(series), where, scored)
            module, options = model_for(model, windows, recipe.options, seed)
            trainer = Trainer(module, windows, recipe, seed, autocast, progress, cuda_graph)
            metrics = _fit(trainer, settings, stored, out)
            if ranks.rank() == 0:
                _store(trainer, options, metrics, out, save_forecasts)
            return metrics


def _continued(
    stored: dict[str, Any], asked: dict[str, Any], file: str, out: Path
) -> dict[str, Any]:
    """The settings to go on with. Raises unless they are those of the stored run."""
    usual = vars(recipe_for(asked["model"], file, asked["pred_len"]))
    stored, asked = runs.continued(stored, asked, usual)
    if changed := [key for key in stored | asked if stored.get(key) != asked.get(key)]:
        before = ", ".join(f"{key} {stored.get(key)!r:.60}" for key in changed)
        raise ValueError(
            f"cannot resume {out}: it was started with different {', '.join(changed)}. "
            f"It has {before}"
        )
    return asked


def _fit(
    trainer: Trainer, settings: dict[str, Any], unfinished: dict[str, Any], out: Path
) -> dict[str, Any]:
    """Trains the epochs that are left, storing the progress after each. Returns the metrics."""
    windows, started = trainer.windows, time.perf_counter() - unfinished.get("seconds", 0)
    if unfinished:
        trainer.restore(unfinished["tensors"], unfinished["history"])

    def state() -> dict[str, Any]:
        seconds = time.perf_counter() - started
        return {"seconds": seconds, "settings": settings, "history": trainer.history}

    def store_progress() -> None:
        if ranks.rank() == 0:
            checkpoint.save(out / PROGRESS, "progress", trainer.tensors(), state())

    trainer.fit(store_progress)
    score = trainer.score(windows.test)
    return {
        "format_version": runs.FORMAT_VERSION,
        "mse": score["mse"],
        "mae": score["mae"],
        "test_windows": score["windows"],
        "best_epoch": trainer.best_epoch,
        "backend": select(windows.values),
        "notes": windows.series.notes + windows.notes,
        **state(),
    }


def _store(
    trainer: Trainer, options: dict[str, Any], metrics: dict[str, Any], out: Path, forecasts: bool
) -> None:
    """Writes a finished run's files, and adds each channel's errors to the metrics."""
    windows, series, settings = trainer.windows, trainer.windows.series, metrics["settings"]
    run = Forecaster(
        trainer.model, settings["model"], windows.seq_len, windows.pred_len, options,
        series.columns, series.clock, windows.scaler, series.reading, settings.get("target"),
        counts_rows=series.counts is None,
    )  # fmt: skip
    with folder.replacing_run(out) as new:
        file = new / FORECASTS if forecasts else None
        metrics["channels"] = errors_by_channel(run, windows, trainer.recipe.batch_size, file)
        run.save(new)
        plot_last_window(new / PLOT, run.model, windows)
        write_json(new / METRICS, metrics)
