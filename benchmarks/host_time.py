"""Measures the host's time for a step on the GPU path, over the stub driver.

Host time does not depend on sizes, so each case is shrunk until the arithmetic that torch does on
the CPU, in place of a launch, is negligible. Our kernels do not run at all.
"""

import functools
from collections.abc import Iterator

import torch

from tests.plans import forget_plans
from tests.targets import triton_samples
from tests.without_gpu import stub_driver
from tests.without_gpu.verdicts import as_on_a_gpu
from tsfast.backends import selection
from tsfast.bench.cases import Case, ModelCase, OpCase
from tsfast.bench.headlines import HEADLINES
from tsfast.bench.table import Row, Settings
from tsfast.host.processes import in_fresh_process
from tsfast.host.timing import Runs, interleaved_medians

_WARM_UP = 100  # steps, by which every call has its plan


def _seconds(case: Case, verdict: str, settings: Settings) -> dict[str, float]:
    forget_plans()
    step = case.tiny().build("cpu").step
    runs: Runs = {"tsfast": step}
    runs["eager"] = functools.partial(selection.call_on, "reference", step)
    with as_on_a_gpu(verdict):
        for run in [*runs.values()] * _WARM_UP:
            run()
        return interleaved_medians(runs, "cpu", settings.seconds / 3, settings.rounds)


def _rows(settings: Settings) -> list[Row]:
    stub_driver.install()
    torch.set_num_threads(1)
    cases: dict[str, Case] = {name: OpCase(name, {}) for name in triton_samples()}
    cases |= {name: x for name, x in HEADLINES.items() if type(x) is ModelCase and not x.inference}
    columns = {"faster": "eager over tsfast", "slower": "if all lose", "failed": "if all fail"}
    rows: list[Row] = []
    for name in filter(settings.wants, cases):
        times = {verdict: _seconds(cases[name], verdict, settings) for verdict in columns}
        rows.append({"case": name, **{f"{v} µs": 1e6 * x for v, x in times["faster"].items()}})
        rows[-1] |= {columns[verdict]: x["eager"] / x["tsfast"] for verdict, x in times.items()}
    return rows


def gpu_host(settings: Settings) -> Iterator[Row]:
    """Host time of forward and backward on the GPU path

    Measured without a device: Triton's real launcher over a stub driver, and torch's operators on
    tiny CPU tensors. The last two columns give the same ratio where every kernel is slower than its
    fallback, and where every kernel fails to compile.
    """
    yield from in_fresh_process(_rows, settings, environment={"TRITON_INTERPRET": "0"})
