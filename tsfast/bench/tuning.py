"""How the kernels hold up away from the headline shapes, and how close they come to the limits."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Iterator
from typing import Any

import torch

from tsfast import use_backend
from tsfast.backends import native
from tsfast.bench.cases import Case, ModelCase, shaped
from tsfast.bench.headlines import HEADLINES
from tsfast.bench.measure import Measurement, measure, peak_memory, time_variants, variant
from tsfast.bench.table import Row, Settings, Table
from tsfast.bench.timing import MatmulCounter, interleaved_medians
from tsfast.data.generated import generate_series
from tsfast.data.windows import Windows
from tsfast.host.isolation import isolated
from tsfast.samples import triton_samples
from tsfast.training import recipe_for
from tsfast.training.trainer import Trainer

SHAPES = list(itertools.product((1, 32, 256), (96, 192, 336, 509, 512, 720), (1, 7, 21, 321, 862)))
MEMORY_BOUND = (
    "instance_norm", "reversible_norm", "rescale", "series_decompose", "dropout", "add_cycle",
    "activation_dropout", "residual_norm", "mixture_loss", "periodic_embed",
)  # fmt: skip
STEPS = ("timeemb-C321", "timeemb-C7", "tfdnet-ik-C7", "tfdnet-mk-C7", "tfps")
# The matmuls of the authors' code, forward and backward.
PUBLISHED_GFLOP = {
    "timeemb-C7": 1.08,
    "timeemb-C321": 12.0,
    "tfdnet-ik-C7": 4.92,
    "tfdnet-mk-C7": 10.92,
    "tfdnet-ik-C321": 163.2,
}


_AVX2 = {
    "TSFAST_CPU_ISA": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}


def _model_case(name: str) -> ModelCase:
    case = HEADLINES[name]
    assert isinstance(case, ModelCase)
    return case


def _speedup(case: Case, settings: Settings) -> float:
    times = time_variants(
        case, ["eager", "tsfast"], settings.device, settings.seconds, settings.rounds
    )
    return times["eager"] / times["tsfast"]


def sweep_op(op: str, settings: Settings) -> dict[tuple[int, int, int], float]:
    """The speed-up at each shape that gives the op other sizes."""
    found, tried, brief = {}, [], dataclasses.replace(settings, seconds=settings.seconds / 60)
    for shape in SHAPES:
        if math.prod(shape) <= settings.most_values and (case := shaped(op, *shape)) not in tried:
            tried.append(case)
            found[shape] = _speedup(case, brief)
            if found[shape] < 1:  # so short a timing is noisy: a longer one replaces it
                found[shape] = _speedup(
                    case, dataclasses.replace(brief, seconds=10 * brief.seconds)
                )
    return found


def _sweep(settings: Settings) -> Iterator[Row]:
    for op in filter(settings.wants, triton_samples()):
        try:
            found = isolated(sweep_op, op, settings)
        except MemoryError:
            yield {"op": op, "shapes": "a case does not fit in memory: lower --most-values"}
            continue
        worst = min(found, key=found.__getitem__)
        yield {
            "op": op,
            "shapes": len(found),
            "slower at": sum(ratio < 1 for ratio in found.values()),
            "least": found[worst],
            "at B, L, C": ", ".join(map(str, worst)),
            "median": statistics.median(found.values()),
            "most": max(found.values()),
        }


def _limits(settings: Settings) -> Iterator[Row]:
    def measured(case: Case) -> Measurement:
        return measure(case, settings.device, settings.seconds, False, settings.rounds)

    for op in filter(settings.wants, MEMORY_BOUND):
        found = measured(shaped(op, 32, 336, 321))
        share = found.moved_bytes / found.copy_rate / found.seconds["tsfast"]
        yield {
            "case": op,
            "limit": f"copy, {found.copy_rate / 1e9:.0f} GB/s",
            "% reached": 100 * share,
        }
    for name in filter(settings.wants, PUBLISHED_GFLOP):
        found = measured(HEADLINES[name])
        share = PUBLISHED_GFLOP[name] * 1e9 / found.matmul_rate / found.seconds["tsfast"]
        limit = f"matmul, {found.matmul_rate / 1e9:.0f} GFLOP/s"
        yield {"case": name, "limit": limit, "% reached": 100 * share}


def _epoch_and_step(case: ModelCase, settings: Settings) -> dict[str, float]:
    sizes, device = (case.seq_len, case.pred_len), settings.device
    split = 6 * case.batch + sum(sizes) - 1, 2 * case.batch + case.pred_len - 1, case.pred_len
    windows = Windows(generate_series(sum(split), case.channels), *sizes, split, device)
    recipe = recipe_for(case.model).changed(epochs=1, batch_size=case.batch)
    trainer, workload = Trainer(case.network().to(device), windows, recipe), case.build(device)

    def epoch() -> None:
        trainer.history.clear()
        trainer.fit()

    runs = {"epoch": epoch, "eager epoch": use_backend("reference")(epoch)}
    runs |= {"step": workload.step, "eager step": variant(workload, "eager")}
    epoch()  # Adam allocates its state
    return interleaved_medians(runs, device, settings.seconds, settings.rounds)


def _whole_runs(settings: Settings) -> Iterator[Row]:
    for name in filter(settings.wants, (*STEPS, "patchlinear")):
        times = _epoch_and_step(_model_case(name), settings)
        step, epoch = (times[f"eager {part}"] / times[part] for part in ("step", "epoch"))
        yield {
            "case": name,
            "step": step,
            "whole epoch": epoch,
            "% kept": 100 * epoch / step,
        }


def _two_threads_over_one(case: Case, settings: Settings) -> float:
    step = case.build("cpu").step

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        step()

    runs = {"one": lambda: on(1), "two": lambda: on(2)}
    times = interleaved_medians(runs, "cpu", settings.seconds, settings.rounds)
    return times["one"] / times["two"]


def _cpus(settings: Settings) -> Iterator[Row]:
    settings = dataclasses.replace(settings, device="cpu")
    for name in filter(settings.wants, ("spectral_modulate-C321", "instance_norm", *STEPS)):
        case, row = HEADLINES[name], dict[str, Any](case=name)
        if "avx512" in native.INSTRUCTION_SETS:
            wide, narrow = (
                isolated(_speedup, case, settings, environment=e) for e in (None, _AVX2)
            )
            row |= {"AVX-512": wide, "AVX2": narrow, "% kept": 100 * narrow / wide}
        yield row | {"2 threads over 1": isolated(_two_threads_over_one, case, settings)}


def _work(case: ModelCase) -> tuple[int, int]:
    workload = case.build("cpu")
    with MatmulCounter() as counter:
        variant(workload, "eager")()
    return counter.flops, sum(weight.numel() for weight in workload.leaves)


def _scaling(settings: Settings) -> Iterator[Row]:
    for name in filter(settings.wants, (*STEPS[1:], "patchlinear")):
        small = _model_case(name)
        for axis in ("batch", "channels"):
            cases = small, dataclasses.replace(small, **{axis: 10 * getattr(small, axis)})
            steps = {str(i): case.build(settings.device).step for i, case in enumerate(cases)}
            times = interleaved_medians(steps, settings.device, settings.seconds, settings.rounds)
            del steps
            sizes = [isolated(peak_memory, case, "tsfast", settings.device) or 1 for case in cases]
            (flops, weights), (more_flops, more_weights) = map(_work, cases)
            grown = {"time": times["1"] / times["0"], "memory": sizes[1] / sizes[0]}
            own = {"arithmetic": more_flops / flops, "weights": more_weights / weights}
            yield {
                "case": name,
                "ten times the": axis,
                **grown,
                **own,
            }


TUNING = {
    "sweep": Table(
        "Every op over a sweep of shapes",
        "Speed-up over eager PyTorch, forward and backward, at B 1, 32 and 256; L 96, 192, 336, "
        "509, 512 and 720; C 1, 7, 21, 321 and 862; as far as --most-values allows. A shape that "
        "seems slower is timed again for ten times as long, and that result stands.",
        _sweep,
    ),
    "limits": Table(
        "Share of the machine's limit",
        "Ops at B 32, L 336, C 321, against a copy of their inputs, outputs and gradients. Steps "
        "against the matmuls of the authors' code, at the rate of a large matmul in the same run.",
        _limits,
    ),
    "whole-runs": Table(
        "Speed-up over eager PyTorch, of a step and of a whole epoch",
        "An epoch gathers its windows, takes Adam steps, and validates a third as many windows.",
        _whole_runs,
    ),
    "cpus": Table(
        "Instruction sets and threads",
        "Speed-up over eager PyTorch; for AVX2, torch and its BLAS are limited to it too.",
        _cpus,
    ),
    "scaling": Table(
        "Growth with ten times the batch or the channels",
        "Each figure is the larger case over the smaller, beside the method's own growth.",
        _scaling,
    ),
}
