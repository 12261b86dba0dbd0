"""How a step's gain carries over to a whole epoch, and to other CPUs."""

from collections.abc import Iterator

import torch

from tsfast import use_backend
from tsfast.backends import native
from tsfast.bench.cases import Case, ModelCase
from tsfast.bench.headlines import HEADLINES, MODEL_HEADLINES
from tsfast.bench.measure import over_eager, variant
from tsfast.bench.table import Row, Settings
from tsfast.bench.timing import interleaved_medians
from tsfast.data.generated import generate_series
from tsfast.data.windows import Windows
from tsfast.host.processes import in_fresh_process
from tsfast.training import recipe_for
from tsfast.training.trainer import Trainer

STEPS = ("timeemb-C321", "timeemb-C7", "tfdnet-ik-C7", "tfdnet-mk-C7", "tfps")
_AVX2 = {
    "TSFAST_CPU_ISA": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}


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
    return interleaved_medians(runs, *settings.timing)


def whole_runs(settings: Settings) -> Iterator[Row]:
    """Speed-up over eager PyTorch, of a step and of a whole epoch

    An epoch gathers its windows, takes Adam steps, and validates a third as many windows.
    """
    for name in filter(settings.wants, (*STEPS, "patchlinear")):
        times = _epoch_and_step(MODEL_HEADLINES[name], settings)
        step, epoch = (times[f"eager {part}"] / times[part] for part in ("step", "epoch"))
        yield {"case": name, "step": step, "whole epoch": epoch, "% kept": 100 * epoch / step}


def _two_threads_over_one(case: Case, seconds: float, rounds: int) -> float:
    step = case.build("cpu").step

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        step()

    times = interleaved_medians(
        {"one": lambda: on(1), "two": lambda: on(2)}, "cpu", seconds, rounds
    )
    return times["one"] / times["two"]


def cpus(settings: Settings) -> Iterator[Row]:
    """Instruction sets and threads

    Speed-up over eager PyTorch; for AVX2, torch and its BLAS are limited to it too.
    """
    timing = settings.seconds, settings.rounds
    for name in filter(settings.wants, ("spectral_modulate-C321", "instance_norm", *STEPS)):
        case = HEADLINES[name]
        row: Row = {"case": name}
        if "avx512" in native.INSTRUCTION_SETS:
            wide = in_fresh_process(over_eager, case, "cpu", *timing)
            narrow = in_fresh_process(over_eager, case, "cpu", *timing, environment=_AVX2)
            row |= {"AVX-512": wide, "AVX2": narrow, "% kept": 100 * narrow / wide}
        yield row | {"2 threads over 1": in_fresh_process(_two_threads_over_one, case, *timing)}
