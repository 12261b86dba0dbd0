"""Compiles every launch at the papers' shapes, in a process where the interpreter is off."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

pytest.importorskip("triton")

from tsfast.bench.gpu_resources import SHARED_LIMITS, op_resources
from tsfast.samples import all_samples


def launched_kernels():
    launchers = (Path(__file__).parents[2] / "tsfast/backends/triton").glob("*.py")
    return {
        name
        for path in launchers
        for name in re.findall(r"\bkernels\.(\w+)(?=,)", path.read_text())
    }


@pytest.mark.parametrize("gpu", SHARED_LIMITS)
def test_every_kernel_fits_and_spills_nothing(gpu, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    # But for two ops, further shapes only specialise other strides.
    # `tsfast bench gpu-resources` has them all.
    names, targets = list(all_samples()), [gpu] * len(all_samples())
    counts = [None if name in ("spectral_modulate", "frequency_loss") else 1 for name in names]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = [used for some in pool.map(op_resources, names, targets, counts) for used in some]
    assert {used.kernel for used in found} == launched_kernels()
    assert [u for u in found if u.spilled_bytes or u.shared_bytes > SHARED_LIMITS[gpu]] == []
