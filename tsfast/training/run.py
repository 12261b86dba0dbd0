"""A whole run: from a series to a folder with metrics, a checkpoint and a plot."""

import dataclasses
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from tsfast.backends import select
from tsfast.data import Series
from tsfast.data.options import listed, spelled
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
from tsfast.training.trainer import Trainer, check_graph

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
        check_graph(ranks.pick_device(device))
    checks.positive(seq_len=seq_len, pred_len=pred_len)
    checks.non_negative("seed", seed)
    checks.choice("precision", precision, PRECISIONS)
    out, recipe = Path(out), recipe or recipe_for(model, series.name, pred_len)
    settings: dict[str, Any] = {"model": model, "seq_len": seq_len, "pred_len": pred_len}
    settings |= {"seed": seed, "precision": "bfloat16" if autocast else precision}
    settings |= json.loads(json.dumps(dataclasses.asdict(recipe)))
    if target:
        given = [target] if isinstance(target, str) else target
        settings["target"] = spelled("target", given, series.columns)
    with folder.locked(out):
        stored = folder.stored_run(out) if resume else {}
        if stored:
            series = matching(series, stored["settings"]["data"]) or series
        elif contents(out) and not overwrite:
            has_run = (out / PROGRESS).exists() or (out / METRICS).exists()
            flags = "--resume or --overwrite" if has_run else "--overwrite"
            raise FileExistsError(f"{out} is not empty: choose another folder, or pass {flags}")
        settings["data"] = fingerprint(series)
        if stored:
            settings = _continued(stored["settings"], settings, series.name, out)
            recipe = Recipe(**{name: settings[name] for name in vars(recipe)})
        if not stored or "tensors" in stored:
            with ranks.joined(where := ranks.pick_device(device)):
                how = progress, cuda_graph, save_forecasts
                return _run(series, recipe, settings, out, where, stored, *how)
        finished = Forecaster.load(out)  # a run whose weights are damaged is not finished
        if save_forecasts and ranks.rank() == 0:
            windows = Windows(series, seq_len, pred_len, split_for(series), scaler=finished.scaler)
            with replacing(out / FORECASTS) as file:
                errors_by_channel(finished, series, windows, recipe.batch_size, file)
        return stored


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


def _run(
    series: Series, recipe: Recipe, settings: dict[str, Any], out: Path, where: torch.device,
    unfinished: dict[str, Any], progress: bool, cuda_graph: bool, save_forecasts: bool,
) -> dict[str, Any]:  # fmt: skip
    name, seed, target = settings["model"], settings["seed"], settings.get("target")
    sizes, is_writer = (settings["seq_len"], settings["pred_len"]), ranks.rank() == 0
    scored = target and [series.columns.index(column) for column in target]
    windows = Windows(series, *sizes, split_for(series), where, scored)
    model, options = model_for(name, series, windows, recipe.options, seed)
    autocast = settings["precision"] == "bfloat16"
    trainer = Trainer(model, windows, recipe, seed, autocast, progress, cuda_graph)
    started = time.perf_counter() - unfinished.get("seconds", 0)
    if unfinished:
        trainer.restore(unfinished["tensors"], unfinished["history"])
    ranks.wait_for_all()

    def state() -> dict[str, Any]:
        seconds = time.perf_counter() - started
        return {"seconds": seconds, "settings": settings, "history": trainer.history}

    def store_progress() -> None:
        if is_writer:
            checkpoint.save(out / PROGRESS, "progress", trainer.tensors(), state())

    trainer.fit(store_progress)
    score = trainer.score(windows.test)
    metrics = {
        "format_version": runs.FORMAT_VERSION,
        "mse": score["mse"],
        "mae": score["mae"],
        "test_windows": score["windows"],
        "best_epoch": trainer.best_epoch,
        "backend": select(windows.values),
        "notes": series.notes + _flat_notes(series, windows),
        **state(),
    }
    if is_writer:
        stored = Forecaster(
            model, name, *sizes, options, series.columns, series.clock, windows.scaler,
            series.reading, target, counts_rows=series.counts is None,
        )  # fmt: skip
        with folder.replacing_run(out) as new:
            file = new / FORECASTS if save_forecasts else None
            metrics["channels"] = errors_by_channel(
                stored, series, windows, recipe.batch_size, file
            )
            stored.save(new)
            plot_last_window(new / PLOT, model, windows, series)
            write_json(new / METRICS, metrics)
    ranks.wait_for_all()
    return metrics


def _flat_notes(series: Series, windows: Windows) -> list[str]:
    is_scored = not set(windows.flat).isdisjoint(windows.columns or windows.flat)
    outcome = "scaled by all rows" if is_scored else "not scored, and forecast as the last value"
    names = listed(series.columns[i] for i in windows.flat)
    return [f"{names}: flat in the training rows, so {outcome}"] if windows.flat else []
