"""The papers' efficiency tables. Times and memory depend only on shapes, so data is generated."""

import dataclasses
import json
import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tsfast.bench.accuracy import trained
from tsfast.bench.cases import ModelCase
from tsfast.bench.measure import time_variants
from tsfast.bench.report import side_by_side
from tsfast.bench.table import Row, Settings, Table, bars
from tsfast.data import read_series
from tsfast.data.windows import Windows
from tsfast.host.isolation import isolated
from tsfast.models import TFDNet
from tsfast.models.comparison import FITS
from tsfast.training import recipe_for
from tsfast.training.recipes import split_for
from tsfast.training.run import METRICS

ETTM_TRAINING_ROWS, ELECTRICITY_TRAINING_ROWS = 34_560, 18_412
EPOCH = "s/epoch*"
_EXTRAPOLATED = (
    "\\* Extrapolated: the median step, with Adam, times the steps of an epoch. Memory is the peak "
    "of a fresh process. "
)
_TRAINED = "With the file in the --data folder, each model is also trained and scored. "
_TIMES = [f"{variant} {EPOCH}" for variant in ("eager", "compiled", "tsfast")]
_BOTH_BANKS = [[24, 1], [7, 24]]
_CYCLENET = {"head_hidden": 512}
_WIDE_FREDFORMER = {"d_model": 48, "dim": 164}

Options = dict[str, Any]


def _parameters(model: nn.Module) -> int:
    """As torch counts them in the authors' code, where a complex weight is one."""
    paired = isinstance(model, TFDNet | FITS)
    return sum(w.numel() // (1 + (paired and w.shape[-1] == 2)) for w in model.parameters())


def _epoch(case: ModelCase, rows: int, settings: Settings) -> Row:
    steps = (rows - case.seq_len - case.pred_len + 1) // case.batch
    return side_by_side(case, settings, EPOCH, steps)


def _of_backbone(case: ModelCase, name: str) -> Options:
    """A plug-in trains as long, in such batches and at such a rate as its backbone does alone."""
    if not (backbone := case.options.get("backbone")):
        return {}
    recipe = recipe_for(backbone["name"], name, case.pred_len)
    return {
        key: getattr(recipe, key) for key in ("epochs", "patience", "batch_size", "learning_rate")
    }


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
        minutes = isolated(_training_minutes, case, file, settings.device)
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


def _timeemb_7(settings: Settings) -> Iterator[Row]:
    rows: dict[str, tuple[Options, str]] = {
        "cyclenet": (_CYCLENET | {"cycle_len": 96}, "1.77 s, 91 MB, 0.447"),
        "fredformer": (_WIDE_FREDFORMER, "4.46 s, 1,512 MB, 0.453"),
        "filternet": ({}, "1.63 s, 80 MB, 0.456"),
        "itransformer": ({"hidden": 128}, "2.44 s, 275 MB, 0.482"),
        "softs": ({}, "2.00 s, 184 MB, 0.466"),
        "timeemb": ({"slots": [[24, 4]]}, "1.61 s, 82 MB, 0.435"),
    }
    for model in filter(settings.wants, rows):
        options, paper = rows[model]
        case = ModelCase(model, 256, 7, 96, 720, options, optimizer=True)
        row = {"model": model, **_epoch(case, ETTM_TRAINING_ROWS, settings)}
        yield row | {"MSE / MAE": _error("ETTm1", case, settings), "paper (RTX 4090)": paper}


def _timeemb_8(settings: Settings) -> Iterator[Row]:
    for model, horizon, options, paper in (
        ("fredformer", 96, _WIDE_FREDFORMER, "32,820,131; 0.293, 0.289"),
        ("fredformer", 192, _WIDE_FREDFORMER, "33,465,731; 0.371, 0.358"),
        ("fredformer", 336, {}, "9,894,911; 0.382, 0.360"),
        ("fredformer", 720, {}, "13,656,959; 0.415, 0.387"),
        ("cyclenet", 96, _CYCLENET, "99,080; 0.285, 0.277"),
        ("cyclenet", 192, _CYCLENET, "148,328; 0.373, 0.351"),
        ("cyclenet", 336, _CYCLENET, "222,200; 0.421, 0.399"),
        ("cyclenet", 720, _CYCLENET, "419,192; 0.453, 0.415"),
    ):
        plugged = {"slots": _BOTH_BANKS, "backbone": {"name": model, **options}}
        cases = [
            ModelCase(m, 256, 7, 96, horizon, o)
            for m, o in ((model, options), ("timeemb", plugged))
        ]
        with torch.device("meta"):
            alone, both = (_parameters(case.network()) for case in cases)
        row: Row = {"model": model, "horizon": horizon, "alone": alone, "with TimeEmb": both}
        row["extra"], wanted = both - alone, settings.wants(f"{model} {horizon}")
        for column, case in zip(("error alone", "error with TimeEmb"), cases, strict=True):
            row[column] = _error("ETTh2", case, settings) if wanted else None
        yield row | {"paper": paper}


def _timeemb_figure_1(settings: Settings) -> Iterator[Row]:
    rows: dict[str, Options] = {
        "timeemb": {"slots": _BOTH_BANKS},
        "cyclenet": _CYCLENET | {"cycle_len": 168},
        "dlinear": {},
        "filternet": {"hidden": 512},
        "softs": {"d_model": 512, "core": 128, "hidden": 512, "layers": 3},
        "itransformer": {"d_model": 512, "hidden": 512, "layers": 3},
        "fredformer": {"band": 48, "d_model": 256, "dim": 640, "layers": 3, "hidden": 640},
        "patchtst": {},
    }
    for model in filter(settings.wants, rows):
        case = ModelCase(model, 64, 321, 96, 96, rows[model], optimizer=True)
        row = {"model": model, "parameters": _parameters(case.network())}
        row |= _epoch(case, ELECTRICITY_TRAINING_ROWS, settings)
        yield row | {"MSE / MAE": _error("electricity", case, settings) or ""}


def _draw_figure_1(axes: Any, rows: list[Row]) -> None:
    for column, marker in zip(_TIMES, "os*", strict=True):
        found = [row for row in rows if isinstance(row.get(column), float)]
        axes.plot(
            [r[column] for r in found], [r["parameters"] for r in found], marker, label=column
        )
    for row in found:
        text = f"{row['model']} {row.get('MSE / MAE', '')}"
        axes.annotate(text, (row[column], row["parameters"]), (0, 6), textcoords="offset points")
    axes.set(xlabel="seconds per epoch, extrapolated", ylabel="parameters")
    if found:
        axes.set(xscale="log", yscale="log")
    axes.legend()


_LENGTHS = (192, 336, 720, 1440, 2880)
_TFDNET_PAPER = {
    "patchtst": ((200, 305, 635, 1879, math.inf), (3708, 5292, 13892, 43866, math.inf)),
    "film": ((715, 1159, 2302, math.inf, math.inf), (10300, 16834, 34338, math.inf, math.inf)),
    "tfdnet-ik": ((177, 190, 222, 405, 949), (712, 866, 2046, 6272, 22722)),
    "tfdnet-mk": ((188, 191, 249, 416, 818), (1106, 1196, 2524, 4676, 10192)),
}


def _tfdnet_4(settings: Settings) -> Iterator[Row]:
    options = {"tfdnet-ik": {"rank": 64}, "tfdnet-mk": {"num_kernels": 16}}
    for model, published in _TFDNET_PAPER.items():
        for length, seconds, size in zip(_LENGTHS, *published, strict=True):
            if settings.wants(f"{model} {length}"):
                case = ModelCase(model, 8, 321, length, 720, options.get(model, {}), optimizer=True)
                paper = "out of memory" if size == math.inf else f"{seconds:,} s, {size:,} MB"
                found = _epoch(case, ELECTRICITY_TRAINING_ROWS, settings)
                yield {"model": model, "L": length, **found, "paper (RTX A6000)": paper}


def _tfps_11(settings: Settings) -> Iterator[Row]:
    rows: dict[str, tuple[Options, str]] = {
        "tfps": (recipe_for("tfps", "ETTh1", 192).options, "6.457 ms, 9.643 MB, 0.423"),
        "tslanet": ({}, "2.100 ms, 0.481 MB, 0.448"),
        "fits": ({}, "1.202 ms, 0.019 MB, 0.445"),
        "itransformer": ({"d_model": 256, "hidden": 256}, "2.949 ms, 3.304 MB, 0.441"),
        "tfdnet-ik": ({}, "407.853 ms, 0.246 MB, 0.458"),
        "patchtst": (
            {"d_model": 16, "heads": 4, "layers": 3, "hidden": 128},
            "17.851 ms, 0.205 MB, 0.460",
        ),
        "timesnet": ({}, "72.196 ms, 2.345 MB, 0.441"),
        "dlinear": ({}, "0.789 ms, 0.142 MB, 0.434"),
        "fedformer": ({}, "259.001 ms, 62.191 MB, 0.441"),
    }
    for model in filter(settings.wants, rows):
        options, paper = rows[model]
        case = ModelCase(model, 1, 7, 96, 192, options, inference=True)
        row = {"model": model, "weights MB": 4 * _parameters(case.network()) / 2**20}
        row |= side_by_side(case, settings, "ms", 1e3)
        yield row | {"MSE / MAE": _error("ETTh1", case, settings), "paper (GPU not named)": paper}


PAPERS = {
    "timeemb-7": Table(
        "TimeEmb, Table 7: ETTm1's shape, batch 256, L 96, H 720",
        _EXTRAPOLATED + _TRAINED + "The paper gives seconds, memory and MSE.",
        _timeemb_7,
        bars(*_TIMES, label="seconds per epoch, extrapolated"),
    ),
    "timeemb-8": Table(
        "TimeEmb, Table 8: the plug-in's parameters, with both banks, on ETTh2",
        _TRAINED + "The paper gives the parameters alone, then both MSEs; its extra is 10,729. "
        "With the plug-in a model keeps its epochs, batch size and rate. "
        "Its Fredformer counts layers that are built and never called.",
        _timeemb_8,
        bars("alone", "extra", label="parameters", names=("model", "horizon")),
    ),
    "timeemb-figure-1": Table(
        "TimeEmb, Figure 1: Electricity's shape, batch 64, L 96, H 96",
        _EXTRAPOLATED + _TRAINED + "The paper plots its values without a table, and states the "
        "sizes of TimeEmb and iTransformer alone.",
        _timeemb_figure_1,
        _draw_figure_1,
    ),
    "tfdnet-4": Table(
        "TFDNet, Table 4: Electricity's shape, batch 8, H 720, rank 64, 16 kernels",
        _EXTRAPOLATED + "FiLM's gain is algebra: its eager side forms the states.",
        _tfdnet_4,
        bars(*_TIMES, label="seconds per epoch, extrapolated", names=("model", "L")),
    ),
    "tfps-11": Table(
        "TFPS, Table 11: inference at ETTh1's shape, batch 1, L 96, H 192",
        _TRAINED + "As in the paper, weights are 4 bytes each, real or complex, in MiB. The "
        "FEDformer here omits the projections that no forecast depends on. A process's "
        "peak is here mostly library code as it is paged in.",
        _tfps_11,
        bars("eager ms", "compiled ms", "tsfast ms", label="milliseconds"),
    ),
}
