"""A whole run: from a series to a folder with metrics, a checkpoint and a plot."""

import dataclasses
import hashlib
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tsfast.backends import select
from tsfast.data import Series
from tsfast.data.windows import Windows
from tsfast.host.figures import figure
from tsfast.host.files import contents, write_json
from tsfast.models import build_model
from tsfast.ops import checks
from tsfast.training import checkpoint, ranks
from tsfast.training.data_options import options_from_data
from tsfast.training.forecaster import Forecaster
from tsfast.training.recipes import Recipe, recipe_for, split_for
from tsfast.training.trainer import Trainer

METRICS, PROGRESS, PLOT = "metrics.json", "progress.safetensors", "forecast.png"


def fingerprint(series: Series) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(series.values).data)
    if series.observed is not None:
        digest.update(np.packbits(series.observed).data)
    digest.update(repr((series.columns, series.first_step, split_for(series))).encode())
    return digest.hexdigest()


def train(
    series: Series,
    model: str,
    seq_len: int,
    pred_len: int,
    out: str | Path,
    recipe: Recipe | None = None,
    seed: int = 0,
    device: str | None = None,
    autocast: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Trains the named model, stores the run in `out`, and returns its metrics.

    The recipe defaults to the paper's. `out` must be empty unless `resume` continues the run in it
    or `overwrite` replaces that run. Under torchrun every rank calls this, and rank 0 writes.
    """
    checks.positive(seq_len=seq_len, pred_len=pred_len)
    checks.non_negative("seed", seed)
    out, recipe = Path(out), recipe or recipe_for(model, series.name, pred_len)
    settings = {
        "model": model,
        "seq_len": seq_len,
        "pred_len": pred_len,
        "seed": seed,
        "autocast": autocast,
        "data": fingerprint(series),
        **json.loads(json.dumps(dataclasses.asdict(recipe))),
    }
    unfinished = resume and (out / PROGRESS).exists()
    if resume and not unfinished and (out / METRICS).exists():
        metrics = json.loads((out / METRICS).read_text("utf-8"))
        _check_same_run(metrics.get("settings", {}), settings, out)
        return metrics
    if contents(out) and not (unfinished or overwrite):
        raise FileExistsError(
            f"{out} is not empty: choose another folder, or pass --resume or --overwrite"
        )
    out.mkdir(parents=True, exist_ok=True)

    where = ranks.pick_device(device)
    windows = Windows(series, seq_len, pred_len, split_for(series), where)
    options = options_from_data(model, series, windows, recipe.options)
    torch.manual_seed(seed)
    network = build_model(model, seq_len, pred_len, len(series.columns), **options).to(where)
    with ranks.joined(where):
        trainer = Trainer(network, windows, recipe, seed, autocast, progress)
        started = time.perf_counter()
        if unfinished:
            tensors, stored = checkpoint.load(out / PROGRESS, "progress")
            _check_same_run(stored["settings"], settings, out)
            trainer.restore(tensors, stored["history"])
            started -= stored["seconds"]
        ranks.wait_for_all()
        writer = ranks.rank() == 0

        def state() -> dict[str, Any]:
            seconds = time.perf_counter() - started
            return {"seconds": seconds, "settings": settings, "history": trainer.history}

        def store_progress() -> None:
            if writer:
                checkpoint.save(out / PROGRESS, "progress", trainer.tensors(), state())

        trainer.fit(store_progress)
        score = trainer.score(windows.test)
        metrics = {
            "format_version": checkpoint.FORMAT_VERSION,
            "mse": score["mse"],
            "mae": score["mae"],
            "test_windows": score["windows"],
            "best_epoch": trainer.best_epoch,
            "backend": select(windows.values),
            "notes": series.notes,
            **state(),
        }
        if writer:
            sizes = seq_len, pred_len, options, series.columns, series.clock
            Forecaster(network, model, *sizes, windows.scaler).save(out)
            _plot(out / PLOT, trainer, series.columns)
            write_json(out / METRICS, metrics)
            (out / PROGRESS).unlink()
        ranks.wait_for_all()
    return metrics


def _check_same_run(stored: dict[str, Any], settings: dict[str, Any], out: Path) -> None:
    changed = [key for key in settings if stored.get(key) != settings[key]]
    if changed:
        raise ValueError(f"cannot resume {out}: it was started with different {', '.join(changed)}")


@torch.no_grad()
def _plot(path: Path, trainer: Trainer, columns: list[str]) -> None:
    windows = trainer.windows
    batch = windows.batch(windows.test[-1:])
    truth = windows.scaler.unscale(torch.cat([batch.x, batch.target], 1)[0])
    forecast = windows.scaler.unscale(trainer.model(batch.x, batch.time)[0])
    steps, shown = np.arange(-windows.seq_len, windows.pred_len), min(4, len(columns))
    with figure(path, rows=shown, size=(9, 1 + 1.7 * shown)) as axes:
        for channel, plot in enumerate(axes, len(columns) - shown):
            plot.plot(steps, truth[:, channel], color="0.4", linewidth=1, label="actual")
            plot.plot(steps[windows.seq_len :], forecast[:, channel], color="C3", label="forecast")
            plot.set_ylabel(columns[channel])
        axes[0].set_title("The last test window")
        axes[0].legend()
        axes[-1].set_xlabel("steps from the start of the forecast")
