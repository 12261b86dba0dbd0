"""The papers' efficiency tables. Times and memory depend only on shapes, so data is generated."""

import contextlib
import dataclasses
import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tsfast.bench.accuracy import PUBLISHED, trained
from tsfast.bench.cases import ModelCase
from tsfast.bench.measure import VARIANTS, megabytes, speedup, time_variants
from tsfast.bench.table import NO_FIT, Row, Settings, bars, charted
from tsfast.data import read_series
from tsfast.data.windows import Windows
from tsfast.host.figures import figure
from tsfast.host.processes import in_fresh_process
from tsfast.models import TFDNet
from tsfast.models.comparison import FITS
from tsfast.training import recipe_for
from tsfast.training.folder import METRICS
from tsfast.training.recipes import split_for

ETTM_TRAINING_ROWS, ELECTRICITY_TRAINING_ROWS = 34_560, 18_412
_TIMES = [f"{variant} s/epoch" for variant in VARIANTS]
_EPOCH_LABEL = "seconds per epoch, extrapolated"


def _parameters(model: nn.Module) -> int:
    """As torch counts them in the authors' code, where a complex weight is one."""
    paired = isinstance(model, TFDNet | FITS)
    return sum(w.numel() // (1 + (paired and w.shape[-1] == 2)) for w in model.parameters())


def side_by_side(case: ModelCase, settings: Settings, unit: str, scale: float) -> Row:
    """The seconds of a step times `scale`, the speed-up and the memory, where they fit."""
    variants = [v for v in VARIANTS if settings.compiled or v != "compiled"]
    sizes = {variant: megabytes(case, variant, settings.device) for variant in variants}
    running = [v for v in variants if isinstance(sizes[v], float) or sizes[v] == "unknown"]
    seconds, ratio = {}, None
    try:
        seconds = (
            in_fresh_process(time_variants, case, running, *settings.timing) if running else {}
        )
        ratio = speedup(seconds) if {"tsfast", "eager"} <= set(seconds) else None
    except MemoryError:  # they fit only one at a time, and are then not compared
        for v in running:
            with contextlib.suppress(MemoryError):  # a heap that keeps freed memory needs more
                seconds |= in_fresh_process(time_variants, case, [v], *settings.timing)
    row: Row = {f"{v} {unit}": NO_FIT if v in running else sizes[v] for v in variants}
    row |= {f"{v} {unit}": time * scale for v, time in seconds.items()}
    return row | {"speed-up": ratio} | {f"{v} MB": sizes[v] for v in variants}


def _epoch(case: ModelCase, rows: int, settings: Settings) -> Row:
    steps = (rows - case.seq_len - case.pred_len + 1) // case.batch
    return side_by_side(case, settings, "s/epoch", steps)


def _of_backbone(case: ModelCase, name: str) -> dict[str, Any]:
    """A plug-in trains as long, in such batches and at such a rate as its backbone does alone."""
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
    return trained(file, shlex.join(flags), out, settings.device)["MSE / MAE"]


def _training_minutes(case: ModelCase, file: Path, device: str) -> float:
    """From one step, for a run that stops after three times its patience."""
    series = read_series(file)
    recipe = recipe_for(case.model, series.name, case.pred_len)
    recipe = recipe.changed(**_of_backbone(case, series.name))
    windows = Windows(series, case.seq_len, case.pred_len, split_for(series), device)
    steps = len(windows.train) // recipe.batch_size * min(recipe.epochs, 3 * recipe.patience)
    step = dataclasses.replace(case, batch=recipe.batch_size, inference=False, optimizer=True)
    return steps * time_variants(step, ["tsfast"], device, 0, 2)["tsfast"] / 60


@charted(bars(*_TIMES, label=_EPOCH_LABEL))
def timeemb_7(settings: Settings) -> Iterator[Row]:
    """TimeEmb, Table 7: ETTm1's shape, batch 256, L 96, H 720

    An epoch is extrapolated from the median step, with Adam. With the file in the --data folder,
    each model is also trained and scored. The paper gives seconds, memory and MSE.
    """
    for model, given in PUBLISHED["timeemb-7"].items():
        if settings.wants(model):
            case = ModelCase(model, 256, 7, 96, 720, given["options"], optimizer=True)
            row = {"model": model, **_epoch(case, ETTM_TRAINING_ROWS, settings)}
            row["MSE / MAE"] = _error("ETTm1", case, settings)
            yield row | {"paper (RTX 4090)": given["paper"]}


@charted(bars("alone", "extra", label="parameters", names=("model", "horizon")))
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
            with torch.device("meta"):
                before, after = _parameters(alone.network()), _parameters(plugged.network())
            row: Row = {"model": model, "horizon": alone.pred_len, "alone": before}
            row |= {"with TimeEmb": after, "extra": after - before}
            if settings.wants(f"{model} {horizon}"):
                row["error alone"] = _error("ETTh2", alone, settings)
                row["error with TimeEmb"] = _error("ETTh2", plugged, settings)
            yield row | {"paper": given["paper"]}


def _draw_figure_1(path: Path, rows: list[Row], title: str) -> None:
    with figure(path) as (axes,):
        axes.set_title(title, fontsize=9)
        for column, marker in zip(_TIMES, "os*", strict=True):
            found = [row for row in rows if isinstance(row.get(column), float)]
            times, sizes = [row[column] for row in found], [row["parameters"] for row in found]
            axes.plot(times, sizes, marker, label=column)
        for row in found:
            text = f"{row['model']} {row['MSE / MAE'] or ''}"
            axes.annotate(
                text, (row[column], row["parameters"]), (0, 6), textcoords="offset points"
            )
        axes.set(xlabel=_EPOCH_LABEL, ylabel="parameters")
        if found:
            axes.set(xscale="log", yscale="log")
        axes.legend()


@charted(_draw_figure_1)
def timeemb_figure_1(settings: Settings) -> Iterator[Row]:
    """TimeEmb, Figure 1: Electricity's shape, batch 64, L 96, H 96

    An epoch is extrapolated from the median step, with Adam. With the file in the --data folder,
    each model is also trained and scored. The paper plots its values without a table, and states
    the sizes of TimeEmb and iTransformer alone.
    """
    for model, options in PUBLISHED["timeemb-figure-1"].items():
        if settings.wants(model):
            case = ModelCase(model, 64, 321, 96, 96, options, optimizer=True)
            row = {"model": model, "parameters": _parameters(case.network())}
            row |= _epoch(case, ELECTRICITY_TRAINING_ROWS, settings)
            yield row | {"MSE / MAE": _error("electricity", case, settings)}


@charted(bars(*_TIMES, label=_EPOCH_LABEL, names=("model", "L")))
def tfdnet_4(settings: Settings) -> Iterator[Row]:
    """TFDNet, Table 4: Electricity's shape, batch 8, H 720, rank 64, 16 kernels

    An epoch is extrapolated from the median step, with Adam. FiLM's gain is an exact shortcut that
    plain PyTorch could use too: its eager side forms the states.
    """
    for model, given in PUBLISHED["tfdnet-4"].items():
        for length, paper in given["paper"].items():
            if settings.wants(f"{model} {length}"):
                case = ModelCase(model, 8, 321, int(length), 720, given["options"], optimizer=True)
                found = _epoch(case, ELECTRICITY_TRAINING_ROWS, settings)
                yield {"model": model, "L": case.seq_len, **found, "paper (RTX A6000)": paper}


@charted(bars("eager ms", "compiled ms", "tsfast ms", label="milliseconds"))
def tfps_11(settings: Settings) -> Iterator[Row]:
    """TFPS, Table 11: inference at ETTh1's shape, batch 1, L 96, H 192

    With the file in the --data folder, each model is also trained and scored. As in the paper,
    weights are 4 bytes each, real or complex, in MiB. The FEDformer here omits the projections that
    no forecast depends on. A process's peak is here mostly library code as it is paged in.
    """
    for model, given in PUBLISHED["tfps-11"].items():
        if settings.wants(model):
            options = given.get("options", recipe_for(model, "ETTh1", 192).options)
            case = ModelCase(model, 1, 7, 96, 192, options, inference=True)
            row = {"model": model, "weights MB": 4 * _parameters(case.network()) / 2**20}
            row |= side_by_side(case, settings, "ms", 1e3)
            row["MSE / MAE"] = _error("ETTh1", case, settings)
            yield row | {"paper (GPU not named)": given["paper"]}
