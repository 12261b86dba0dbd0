"""Measures the host's time for a step on the GPU path, over the stub driver.

Host time does not depend on sizes, so each case is shrunk until the arithmetic that torch does on
the CPU, in place of a launch, is negligible. Our kernels do not run at all.
"""

import contextlib
import dataclasses
import functools
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch

from tsfast.backends import native, selection
from tsfast.bench import stub_driver
from tsfast.bench.cases import Case, ExpertsCase, ModelCase, OpCase
from tsfast.bench.headlines import HEADLINES
from tsfast.bench.table import Row, Settings, Table
from tsfast.bench.timing import interleaved_medians
from tsfast.host.isolation import isolated
from tsfast.ops.core import trial
from tsfast.ops.core.planned import forget_plans
from tsfast.samples import triton_samples

_WARM_UP = 100  # steps, by which every call has its plan


def gpu_cases() -> dict[str, Case]:
    """Every op at the papers' shapes, and the headline training steps."""
    cases: dict[str, Case] = {
        f"{name} {i + 1}" if len(samples.paper) > 1 else name: OpCase(name, sizes)
        for name, samples in triton_samples().items()
        for i, sizes in enumerate(samples.paper)
    }
    for name, case in HEADLINES.items():
        if isinstance(case, ModelCase) and not case.inference and case.seq_len <= 720:
            cases[name] = case
    return cases


def shrunk(case: Case) -> Case:
    if isinstance(case, ModelCase):
        lengths = {"seq_len": min(case.seq_len, 32), "pred_len": min(case.pred_len, 64)}
        return dataclasses.replace(case, batch=2, channels=min(case.channels, 2), **lengths)  # type: ignore[arg-type]
    if isinstance(case, ExpertsCase):
        return dataclasses.replace(case, tokens=16, width=16)
    assert isinstance(case, OpCase)
    return OpCase(case.op, {})


@contextlib.contextmanager
def as_on_a_gpu(verdict: str) -> Iterator[None]:
    """Makes Triton the default, and has each trial end with "faster", "slower" or "failed"."""

    def outcome(*arguments: Any) -> tuple[str, str]:
        timed = arguments[-1]
        return verdict if timed or verdict == "failed" else "correct", ""

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict("os.environ", TSFAST_CACHE_DIR=folder),
        mock.patch.dict(selection.DEFAULTS, cpu="triton"),
        mock.patch.object(native, "INSTRUCTION_SETS", ()),
        mock.patch.multiple(trial, _run_trial=outcome, _known={}),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _seconds(case: Case, verdict: str, seconds: float) -> dict[str, float]:
    forget_plans()
    step = shrunk(case).build("cpu").step
    runs: dict[str, Callable[[], Any]] = {
        "eager": functools.partial(selection.call_on, "reference", step),
        "tsfast": step,
    }
    with as_on_a_gpu(verdict):
        for run in [*runs.values()] * _WARM_UP:
            run()
        return interleaved_medians(runs, "cpu", seconds)


def _measured(cases: dict[str, Case], verdicts: tuple[str, ...], seconds: float) -> dict[str, Any]:
    stub_driver.install()
    torch.set_num_threads(1)
    return {
        name: {verdict: _seconds(case, verdict, seconds) for verdict in verdicts}
        for name, case in cases.items()
    }


def host_seconds(
    cases: dict[str, Case], seconds: float, verdicts: tuple[str, ...] = ("faster",)
) -> dict[str, dict[str, dict[str, float]]]:
    """By case and by the trials' verdict, the median seconds of "eager" and of "tsfast"."""
    environment = {"TRITON_INTERPRET": "0"}
    return isolated(_measured, cases, verdicts, seconds, environment=environment)


def _rows(settings: Settings) -> Iterator[Row]:
    cases = {name: case for name, case in gpu_cases().items() if settings.wants(name)}
    verdicts = "faster", "slower", "failed"
    for name, found in host_seconds(cases, settings.seconds / 3, verdicts).items():
        gains = [found[verdict]["eager"] / found[verdict]["tsfast"] for verdict in verdicts]
        yield {
            "case": name,
            **{f"{side} µs": time * 1e6 for side, time in found["faster"].items()},
            **dict(zip(("eager over tsfast", "if all lose", "if all fail"), gains, strict=True)),
        }


HOST_TIME = Table(
    "Host time of forward and backward on the GPU path",
    "Measured without a device: Triton's real launcher over a stub driver, and torch's operators "
    "on tiny CPU tensors. The last two columns give the same ratio where every kernel loses its "
    "trial's timing, and where every kernel fails to compile.",
    _rows,
)
