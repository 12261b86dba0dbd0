"""The papers' efficiency tables. Times and memory depend only on shapes, so data is generated."""

import contextlib
import dataclasses
import functools
import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from tsfast.bench.accuracy import PUBLISHED, trained
from tsfast.bench.cases import ModelCase
from tsfast.bench.measure import megabytes, speedup, time_variants
from tsfast.bench.table import NO_FIT, Chart, Row, Settings, Table, bars
from tsfast.data import read_series
from tsfast.data.windows import Windows
from tsfast.host.figures import figure
from tsfast.host.processes import in_fresh_process
from tsfast.models import TFDNet
from tsfast.models.comparison import FITS
from tsfast.training import recipe_for
from tsfast.training.folder import METRICS
from tsfast.training.recipes import split_for

_TIMES = "eager s/epoch", "compiled s/epoch", "tsfast s/epoch"
_EPOCH_LABEL = "seconds per epoch, extrapolated"


def _parameters(case: ModelCase) -> int:
    """The parameter count of the authors' code, where a complex weight counts once."""
    with torch.device("meta"):
        model = case.network()
    paired = isinstance(model, TFDNet | FITS)
    return sum(w.numel() // (1 + (paired and w.shape[-1] == 2)) for w in model.parameters())


def side_by_side(case: ModelCase, settings: Settings, unit: str, scale: float) -> Row:
    """The seconds of a step times `scale`, the speed-up and the memory, where they fit."""
    sizes = {variant: megabytes(case, variant, settings.device) for variant in settings.variants}
    running = [v for v, size in sizes.items() if isinstance(size, float) or size == "unknown"]
    seconds, ratio = {}, None
    try:
        if running:
            seconds = in_fresh_process(time_variants, case, running, *settings.timing)
        ratio = speedup(seconds) if {"tsfast", "eager"} <= set(seconds) else None
    except MemoryError:  # they fit only one at a time, and are then not compared
        for v in running:
            with contextlib.suppress(MemoryError):  # a heap that keeps freed memory needs more
                seconds |= in_fresh_process(time_variants, case, [v], *settings.timing)
    row: Row = {f"{v} {unit}": NO_FIT if v in running else size for v, size in sizes.items()}
    row |= {f"{v} {unit}": time * scale for v, time in seconds.items()}
    return row | {"speed-up": ratio} | {f"{v} MB": size for v, size in sizes.items()}


def _of_backbone(case: ModelCase, name: str) -> dict[str, Any]:
    """The training settings that a plug-in takes from its backbone's recipe."""
    if not (backbone := case.options.get("backbone")):
        return {}
    recipe = recipe_for(backbone["name"], name, case.pred_len)
    shared = "epochs", "patience", "batch_size", "learning_rate"
    return {key: getattr(recipe, key) for key in shared}


def _error(name: str, case: ModelCase, settings: Settings) -> str | None:
    """The test error of the case's model on that file, by its own recipe."""
    if not (file := settings.file(f"{name}.csv")):
        return None
    given = {"model": case.model, "seq_len": case.seq_len, "pred_len": case.pred_len}
    given |= _of_backbone(case, name)
    flags = [word for key in given for word in (f"--{key.replace('_', '-')}", str(given[key]))]
    flags += [f"--option={key}={json.dumps(value)}" for key, value in case.options.items()]
    parts = case.model, case.options.get("backbone", {}).get("name"), name, str(case.pred_len)
    out = settings.out / "runs" / "-".join(filter(None, parts))
    if settings.most_minutes and not (out / METRICS).exists():
        minutes = in_fresh_process(_training_minutes, case, file, settings.device)
        if minutes > settings.most_minutes:
            return f"about {minutes:.0f} min: `tsfast train {file.name} {shlex.join(flags)}`"
    return trained(file, shlex.join(flags), out, settings.device)


def _training_minutes(case: ModelCase, file: Path, device: str) -> float:
    """An estimate from one step's time, for a run that stops after three times its patience."""
    series = read_series(file)
    recipe = recipe_for(case.model, series.name, case.pred_len)
    recipe = recipe.changed(**_of_backbone(case, series.name))
    windows = Windows(series, case.seq_len, case.pred_len, split_for(series), device)
    steps = len(windows.train) // recipe.batch_size * min(recipe.epochs, 3 * recipe.patience)
    step = dataclasses.replace(case, batch=recipe.batch_size, inference=False, optimizer=True)
    return steps * time_variants(step, ["tsfast"], device, 0, 2)["tsfast"] / 60


def _efficiency(table: dict[str, Any], settings: Settings) -> Iterator[Row]:
    """The rows of a table of published.toml, which describes its keys."""
    file, shape = table.get("file", ""), table["shape"]
    for given in table["rows"]:
        row = {name: given[name] for name in ("model", "L") if name in given}
        if not settings.wants(*row.values()):
            continue
        options = given.get("options", recipe_for(row["model"], file, shape["pred_len"]).options)
        case = ModelCase(row["model"], seq_len=row.get("L", 96), options=options, **shape)
        if case.inference:
            row["weights MB"] = 4 * _parameters(case) / 2**20
            row |= side_by_side(case, settings, "ms", 1e3)
        else:
            steps = (table["training_rows"] - case.seq_len - case.pred_len + 1) // case.batch
            row["parameters"] = _parameters(case)
            row |= side_by_side(case, settings, "s/epoch", steps)
        if file:
            row["MSE / MAE"] = _error(file, case, settings)
        if "paper" in given:
            row[f"paper ({table['gpu']})"] = given["paper"]
        yield row


def timeemb_8(settings: Settings) -> Iterator[Row]:
    """TimeEmb, Table 8: the plug-in's parameters, with both banks, on ETTh2

    With the file in the --data folder, each model is also trained and scored. With the plug-in it
    keeps its epochs, batch size and rate. The paper gives the parameters alone, then both MSEs; its
    extra is 10,729. Its Fredformer counts layers that are built and never called.
    """
    for model, horizons in PUBLISHED["timeemb-8"].items():
        for horizon, given in horizons.items():
            alone = ModelCase(model, 256, 7, 96, int(horizon), given["options"])
            options = {"slots": [[24, 1], [7, 24]], "backbone": {"name": model, **alone.options}}
            plugged = dataclasses.replace(alone, model="timeemb", options=options)
            before, after = _parameters(alone), _parameters(plugged)
            row: Row = {"model": model, "horizon": alone.pred_len, "alone": before}
            row |= {"with TimeEmb": after, "extra": after - before}
            if settings.wants(model, horizon):
                row["error alone"] = _error("ETTh2", alone, settings)
                row["error with TimeEmb"] = _error("ETTh2", plugged, settings)
            yield row | {"paper": given["paper"]}


def _draw_figure_1(path: Path, rows: list[Row], title: str) -> None:
    times = pd.DataFrame(rows, columns=_TIMES).apply(pd.to_numeric, errors="coerce")
    sizes = [row["parameters"] for row in rows]
    with figure(path) as (axes,):
        for column, marker in zip(_TIMES, "os*", strict=True):
            axes.plot(times[column], sizes, marker, label=column)
        for row, *point in zip(rows, times["tsfast s/epoch"], sizes, strict=True):
            text = f"{row['model']} {row['MSE / MAE'] or ''}"
            axes.annotate(text, point, (0, 6), textcoords="offset points")
        scale = "log" if times.notna().any(axis=None) else "linear"
        axes.set(xlabel=_EPOCH_LABEL, ylabel="parameters", xscale=scale, yscale=scale)
        axes.set_title(title, fontsize=9)
        axes.legend()


def _published(name: str, chart: Chart) -> Table:
    return Table(functools.partial(_efficiency, PUBLISHED[name]), chart, PUBLISHED[name]["caption"])


TABLES = {
    "timeemb-7": _published("timeemb-7", bars(*_TIMES, label=_EPOCH_LABEL)),
    "timeemb-8": Table(timeemb_8, bars("alone", "extra", label="parameters")),
    "timeemb-figure-1": _published("timeemb-figure-1", _draw_figure_1),
    "tfdnet-4": _published("tfdnet-4", bars(*_TIMES, label=_EPOCH_LABEL)),
    "tfps-11": _published("tfps-11", bars("eager ms", "compiled ms", "tsfast ms", label="ms")),
}
