"""Compiles every launch at the papers' shapes, in a process where the interpreter is off."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

pytest.importorskip("triton")

from tsfast.backends.triton import tuning
from tsfast.bench.cases import OpCase
from tsfast.bench.gpu_resources import SHARED_LIMITS, op_resources, planned_launches
from tsfast.host.private import tree_leaves
from tsfast.samples import all_samples


def launched_kernels():
    launchers = (Path(__file__).parents[2] / "tsfast/backends/triton").glob("*.py")
    return {
        name
        for path in launchers
        for name in re.findall(r"\bkernels\.(\w+)(?=,)", path.read_text())
    }


@pytest.mark.parametrize("tile", range(tuning.MOST_TILES))
@pytest.mark.parametrize("gpu", SHARED_LIMITS)
def test_every_kernel_fits_and_spills_nothing(gpu, tile, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    # But for two ops, further shapes only specialise other strides.
    # `tsfast bench gpu-resources` has them all.
    names = list(all_samples())
    counts = [None if name in ("frequency_loss", "lowrank_bin_matmul") else 1 for name in names]
    arguments = names, [gpu] * len(names), counts, [tile] * len(names)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = [used for some in pool.map(op_resources, *arguments) for used in some]
    assert {used.kernel for used in found} == launched_kernels()
    assert [u for u in found if u.spilled_bytes or u.shared_bytes > SHARED_LIMITS[gpu]] == []


def recompiling_arguments(name):
    """Where two batch sizes give Triton integers that it would compile a variant for."""
    sizes = all_samples()[name].paper[0]
    steps = (OpCase(name, sizes | {"batch": batch}).build("meta").step for batch in (32, 17))
    found = []
    for first, second in zip(*map(planned_launches, steps), strict=True):
        free = first.kernel.do_not_specialize
        names = first.kernel.arg_names
        for values in zip(
            *(
                [
                    tree_leaves(x)
                    for n, x in [*zip(names, one.args, strict=False), *one.options.items()]
                    if n not in free
                ]
                for one in (first, second)
            ),
            strict=True,
        ):
            kinds = [[(n == 1, n % 16 == 0) for n in some if type(n) is int] for some in values]
            found += [(first.kernel.__name__, str(values))] * (kinds[0] != kinds[1])
    return found


def test_a_new_batch_size_compiles_nothing(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert [
            one for some in pool.map(recompiling_arguments, all_samples()) for one in some
        ] == []
