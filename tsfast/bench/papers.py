"""The papers' efficiency tables. Times and memory depend only on shapes, so data is generated."""

import math
from collections.abc import Iterator
from typing import Any

from torch import nn

from tsfast.bench.accuracy import trained
from tsfast.bench.cases import ModelCase
from tsfast.bench.report import side_by_side
from tsfast.bench.table import Row, Settings, Table, bars
from tsfast.models import TimeEmb, build_model

ETTM_TRAINING_ROWS, ELECTRICITY_TRAINING_ROWS = 34_560, 18_412
EPOCH = "s/epoch*"
_EXTRAPOLATED = (
    "\\* Extrapolated: the median step, with Adam, times the steps of an epoch. Memory is the peak "
    "of a fresh process. Comparison models are our presets, at their default sizes. "
)
_TIMES = [f"{variant} {EPOCH}" for variant in ("eager", "compiled", "tsfast")]


def _parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


def _epoch(case: ModelCase, rows: int, settings: Settings) -> Row:
    steps = (rows - case.seq_len - case.pred_len + 1) // case.batch
    return side_by_side(case, settings, EPOCH, steps)


def _timeemb_7(settings: Settings) -> Iterator[Row]:
    for model, options, paper in (
        ("cyclenet", {"cycle_len": 96}, "1.77 s, 91 MB"),
        ("itransformer", {}, "2.44 s, 275 MB"),
        ("timeemb", {"slots": ((24, 4),)}, "1.61 s, 82 MB"),
    ):
        if settings.wants(model):
            case = ModelCase(model, 256, 7, 96, 720, options, optimizer=True)
            yield {
                "model": model,
                **_epoch(case, ETTM_TRAINING_ROWS, settings),
                "paper (RTX 4090)": paper,
            }


def _timeemb_8(settings: Settings) -> Iterator[Row]:
    for horizon, paper in ((96, 99_080), (192, 148_328), (336, 222_200), (720, 419_192)):
        backbone = build_model("cyclenet", 96, horizon, 7)
        alone = _parameters(backbone)
        both = _parameters(TimeEmb(96, horizon, 7, ((24, 1), (7, 24)), backbone=backbone))
        yield {
            "model": "cyclenet",
            "horizon": horizon,
            "alone": alone,
            "with TimeEmb": both,
            "extra": both - alone,
            "paper": f"{paper:,} + 10,729",
        }


def _timeemb_figure_1(settings: Settings) -> Iterator[Row]:
    file = settings.file("electricity.csv")
    for model in filter(
        settings.wants, ("timeemb", "cyclenet", "dlinear", "itransformer", "patchtst")
    ):
        case = ModelCase(model, 32, 321, 96, 96, optimizer=True)
        row = {"model": model, "parameters": _parameters(case.network())}
        row |= _epoch(case, ELECTRICITY_TRAINING_ROWS, settings)
        if file:
            out = settings.out / "runs" / f"{model}-electricity"
            row |= trained(file, f"--model {model} --batch-size 32", out, settings.device)
        yield row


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
    for model, paper in (
        ("tfps", "6.457 ms, 9.643 MB"),
        ("itransformer", "2.949 ms, 3.304 MB"),
        ("tfdnet-ik", "407.853 ms, 0.246 MB"),
        ("patchtst", "17.851 ms, 0.205 MB"),
        ("dlinear", "0.789 ms, 0.142 MB"),
    ):
        if settings.wants(model):
            case = ModelCase(model, 1, 7, 96, 192, inference=True)
            row = {"model": model, "weights MB": 4e-6 * _parameters(case.network())}
            yield row | side_by_side(case, settings, "ms", 1e3) | {"paper (GPU not named)": paper}


PAPERS = {
    "timeemb-7": Table(
        "TimeEmb, Table 7: ETTm1's shape, batch 256, L 96, H 720",
        _EXTRAPOLATED + "Left out: Fredformer, FilterNet and SOFTS.",
        _timeemb_7,
        bars(*_TIMES, label="seconds per epoch, extrapolated"),
    ),
    "timeemb-8": Table(
        "TimeEmb, Table 8: the plug-in's parameters, with both banks, at ETTh2's shape",
        "The paper's CycleNet has a two-layer head, and our preset one. Left out: Fredformer.",
        _timeemb_8,
        bars("alone", "extra", label="parameters", names=("model", "horizon")),
    ),
    "timeemb-figure-1": Table(
        "TimeEmb, Figure 1: Electricity's shape, batch 32, L 96, H 96",
        _EXTRAPOLATED + "With electricity.csv in the --data folder, each model is also trained and "
        "scored. The paper plots its values without a table. Left out: its other baselines, such "
        "as Fredformer, FilterNet and SOFTS.",
        _timeemb_figure_1,
        _draw_figure_1,
    ),
    "tfdnet-4": Table(
        "TFDNet, Table 4: Electricity's shape, batch 8, H 720, rank 64, 16 kernels",
        _EXTRAPOLATED + "Left out: FiLM.",
        _tfdnet_4,
        bars(*_TIMES, label="seconds per epoch, extrapolated", names=("model", "L")),
    ),
    "tfps-11": Table(
        "TFPS, Table 11: inference at ETTh1's shape, batch 1, L 96, H 192",
        "A process's peak is here mostly library code as it is paged in. Comparison models are our "
        "presets, at their default sizes. Left out: TSLANet, FITS, TimesNet and FEDformer.",
        _tfps_11,
        bars("eager ms", "compiled ms", "tsfast ms", label="milliseconds"),
    ),
}
