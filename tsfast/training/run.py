"""A whole run: from a series to a folder with metrics, a checkpoint and a plot."""

import contextlib
import dataclasses
import hashlib
import json
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tsfast.backends import select
from tsfast.data import DataError, Series, read_series
from tsfast.data.grid import with_every_step
from tsfast.data.options import listed
from tsfast.data.windows import Windows
from tsfast.host.figures import figure
from tsfast.host.files import contents, replacing, write_json
from tsfast.host.system import locked
from tsfast.models import build_model
from tsfast.models.names import check_size_of
from tsfast.ops.core import checks
from tsfast.training import checkpoint, ranks
from tsfast.training.data_options import options_from_data
from tsfast.training.forecaster import Forecaster
from tsfast.training.recipes import Recipe, is_scored_unmended, recipe_for, split_for
from tsfast.training.scoring import errors_by_channel
from tsfast.training.trainer import Trainer, check_graph

METRICS, PROGRESS, PLOT = "metrics.json", "progress.safetensors", "forecast.png"
FORECASTS = "test_forecasts.csv"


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
    target: str | Sequence[str] = (),
    cuda_graph: bool = False,
    save_forecasts: bool = False,
) -> dict[str, Any]:
    """Trains the named model, stores the run in `out`, and returns its metrics.

    The recipe defaults to the paper's. `out` must be empty unless `resume` continues the run in it
    or `overwrite` replaces that run. Under torchrun every rank calls this, and rank 0 writes.
    With `target`, only those columns are forecast and scored, from all of them. `cuda_graph`
    replays each step as a CUDA graph, which has never run on a device. `save_forecasts` writes the
    forecast of every test window to test_forecasts.csv, also for a finished run that is resumed.
    """
    if cuda_graph:
        check_graph(ranks.pick_device(device))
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
    if target:
        settings["target"] = _target_names(series, target)
    with _holding(out):
        unfinished = (
            checkpoint.load(out / PROGRESS, "progress")
            if resume and (out / PROGRESS).exists()
            else None
        )
        if resume and not unfinished and (out / METRICS).exists():
            metrics = json.loads((out / METRICS).read_text("utf-8"))
            series, _ = _as_stored(series, metrics.get("settings", {}), settings, out)
            stored = Forecaster.load(out)  # a run whose weights are damaged is not finished
            if save_forecasts and ranks.rank() == 0:
                windows = Windows(
                    series, seq_len, pred_len, split_for(series), scaler=stored.scaler
                )
                with replacing(out / FORECASTS) as file:
                    _test_errors(stored, series, windows, recipe, file)
            return metrics
        if contents(out) and not (unfinished or overwrite):
            raise FileExistsError(
                f"{out} is not empty: choose another folder, or pass --resume or --overwrite"
            )
        if unfinished:
            series, settings = _as_stored(series, unfinished[1]["settings"], settings, out)
            recipe = Recipe(**{name: settings[name] for name in vars(recipe)})
        where = ranks.pick_device(device)
        return _run(
            series, recipe, settings, out, where, unfinished, progress, cuda_graph, save_forecasts
        )


def _target_names(series: Series, target: str | Sequence[str]) -> list[str]:
    given = [target] if isinstance(target, str) else target
    names = [
        part for name in given for part in ([name] if name in series.columns else name.split(","))
    ]
    if unknown := [name for name in names if name not in series.columns]:
        raise ValueError(
            f"--target names {listed(unknown)}, but there are only {listed(series.columns)}"
        )
    return list(dict.fromkeys(names))


@contextlib.contextmanager
def _holding(out: Path) -> Iterator[None]:
    """Keeps other trainings out of the folder. Under torchrun, rank 0 does so for all."""
    contents(out)
    out.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            if ranks.rank() == 0 and os.environ.get("RANK", "0") == "0":
                stack.enter_context(locked(out))
        except BlockingIOError:
            raise FileExistsError(
                f"{out} is in use by another training: choose another folder"
            ) from None
        yield


def _run(
    series: Series, recipe: Recipe, settings: dict[str, Any], out: Path, where: torch.device,
    unfinished: tuple[dict[str, torch.Tensor], dict[str, Any]] | None, progress: bool,
    cuda_graph: bool, save_forecasts: bool,
) -> dict[str, Any]:  # fmt: skip
    keys = "model", "seq_len", "pred_len", "seed", "autocast"
    (model, seq_len, pred_len, seed, autocast), target = (
        (settings[k] for k in keys),
        settings.get("target"),
    )
    scored = target and [series.columns.index(name) for name in target]
    windows = Windows(series, seq_len, pred_len, split_for(series), where, scored)
    options = options_from_data(model, series, windows, recipe.options)
    check_size_of(model, seq_len, pred_len, len(series.columns), **options)
    torch.manual_seed(seed)
    network = build_model(model, seq_len, pred_len, len(series.columns), **options).to(where)
    with ranks.joined(where):
        trainer = Trainer(network, windows, recipe, seed, autocast, progress, cuda_graph)
        started = time.perf_counter()
        if unfinished:
            tensors, stored = unfinished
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
            "notes": series.notes + _flat_notes(series, windows),
            **state(),
        }
        if writer:
            sizes = seq_len, pred_len, options, series.columns, series.clock
            how = series.reading, target, series.counts is None
            forecaster = Forecaster(network, model, *sizes, windows.scaler, *how)
            with _replacing_run(out) as folder:
                file = folder / FORECASTS if save_forecasts else None
                metrics["channels"] = _test_errors(forecaster, series, windows, recipe, file)
                forecaster.save(folder)
                _plot(folder / PLOT, trainer, series)
                write_json(folder / METRICS, metrics)
            (out / PROGRESS).unlink()
        ranks.wait_for_all()
    return metrics


def _test_errors(
    stored: Forecaster, series: Series, windows: Windows, recipe: Recipe, file: Path | None
) -> dict[str, Any]:
    names = stored.target or stored.columns
    return errors_by_channel(stored.model, series, windows, names, recipe.batch_size, file)


def _flat_notes(series: Series, windows: Windows) -> list[str]:
    names = listed(series.columns[i] for i in windows.flat)
    if windows.flat and set(windows.flat).isdisjoint(windows.columns or windows.flat):
        return [
            f"{names}: flat in the training rows, so not scored, and forecast as the last value"
        ]
    return [f"{names}: flat in the training rows, so scaled by all rows"] * bool(windows.flat)


@contextlib.contextmanager
def _replacing_run(out: Path) -> Iterator[Path]:
    """Yields a folder to write in. If that succeeds, its files replace those of the run in `out`.

    The old metrics go first and the new ones come last, so they never describe other weights.
    """
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as folder:
        yield Path(folder)
        for name in (METRICS, FORECASTS, PLOT):
            (out / name).unlink(missing_ok=True)
        for file in sorted(Path(folder).iterdir(), key=lambda file: file.name == METRICS):
            file.replace(out / file.name)


def read_as_scored(file: Any, stored: Any = None, **options: Any) -> Series:
    """`read_series`, except that a benchmark file keeps its rows and values as the papers do.

    `stored` is the fingerprint in a run that is being continued, which keeps its own reading.
    """
    if stored and "found" not in options:  # a run of format 1 or 2 may have read it differently
        with contextlib.suppress(DataError):
            series = read_as_scored(file, stored, **options, found={})
            if fingerprint(as_fingerprinted(series, stored)) == stored:
                return series
        options["found"] = {"reader": "2"}
    series = read_series(file, **options)
    if is_scored_unmended(series) and not options.get("missing") and fingerprint(series) != stored:
        options.update(keep_rows=True, keep_sentinels=True)
        return read_series(file, **options)
    return series


def stored_fingerprint(out: Path) -> str | None:
    """That of the data of the run in this folder, if there is one."""
    if (out / PROGRESS).exists():
        return checkpoint.load(out / PROGRESS, "progress")[1]["settings"].get("data")
    with contextlib.suppress(OSError, ValueError, KeyError):
        return json.loads((out / METRICS).read_text("utf-8"))["settings"]["data"]
    return None


def as_fingerprinted(series: Series, stored: Any) -> Series:
    """The series, or if that is what was stored, the series as format version 1 numbered it."""
    if fingerprint(series) != stored and fingerprint(earlier := with_every_step(series)) == stored:
        return earlier
    return series


def _as_stored(
    series: Series, stored: dict[str, Any], settings: dict[str, Any], out: Path
) -> tuple[Series, dict[str, Any]]:
    """Raises unless the stored run has these settings."""
    series = as_fingerprinted(series, stored.get("data"))
    settings = settings | {"data": fingerprint(series)}
    if "warm_up" not in stored:  # format version 1, whose default recipes were fewer
        stored = stored | {"warm_up": 0.0}
        usual = vars(recipe_for(settings["model"], series.name, settings["pred_len"]))
        settings |= {
            k: stored[k]
            for k in usual
            if k in stored and settings[k] == usual[k] and k != "options"
        }
        asked = {k: v for k, v in settings["options"].items() if usual["options"].get(k) != v}
        settings["options"] = stored.get("options", {}) | asked
    changed = [key for key in [*settings, "target"] if stored.get(key) != settings.get(key)]
    if changed:
        raise ValueError(f"cannot resume {out}: it was started with different {', '.join(changed)}")
    return series, settings


@torch.no_grad()
def _plot(path: Path, trainer: Trainer, series: Series) -> None:
    windows, columns = trainer.windows, series.columns
    batch, row = windows.batch(windows.test[-1:]), int(windows.test[-1])
    truth = series.values[row - windows.seq_len : row + windows.pred_len]
    forecast = windows.scaler.unscale(trainer.model(batch.x, batch.time)[0], series.values[row - 1])
    channels = (windows.columns or range(len(columns)))[-4:]
    steps, shown = np.arange(-windows.seq_len, windows.pred_len), len(channels)
    with figure(path, rows=shown, size=(9, 1 + 1.7 * shown)) as axes:
        for channel, plot in zip(channels, axes, strict=True):
            plot.plot(steps, truth[:, channel], color="0.4", linewidth=1, label="actual")
            plot.plot(steps[windows.seq_len :], forecast[:, channel], color="C3", label="forecast")
            plot.set_ylabel(columns[channel])
        axes[0].set_title("The last test window")
        axes[0].legend()
        axes[-1].set_xlabel("steps from the start of the forecast")
