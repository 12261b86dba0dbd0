"""Compiles every launch at the papers' shapes, in a process where the interpreter is off."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

pytest.importorskip("triton")

from tsfast.kernels import tuning
from tsfast.kernels.ahead_of_time import planned_launches

from tests.targets import case
from tsfast.bench.cases import OpCase
from tsfast.bench.gpu_resources import SHARED_LIMITS, compiled_cases, op_resources
from tsfast.host.private import tree_leaves


def launched_kernels():
    launchers = (Path(__file__).parents[2] / "kernels/triton").glob("*.py")
    return {
        name for path in launchers for name in re.findall(r"def (\w+_kernel)\(", path.read_text())
    }


@pytest.mark.parametrize(
    ("gpu", "tile"),
    [
        case(gpu, tile, slow=(gpu, tile) != ("sm_80", 0))
        for gpu in SHARED_LIMITS
        for tile in range(tuning.MOST_TILES)
    ],
)
def test_every_kernel_fits_and_spills_nothing(gpu, tile, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    # But for two ops, further shapes only specialise other strides.
    # `tsfast bench gpu-resources` has them all.
    names = list(compiled_cases())
    counts = [None if name in ("frequency_loss", "lowrank_bin_matmul") else 1 for name in names]
    arguments = names, [gpu] * len(names), counts, [tile] * len(names)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = [used for some in pool.map(op_resources, *arguments) for used in some]
    assert {used.kernel for used in found} == launched_kernels()
    assert [u for u in found if u.spilled_bytes or u.shared_bytes > SHARED_LIMITS[gpu]] == []


@pytest.mark.parametrize(
    "kind", [case(x, slow=x != "individual") for x in ("shared", "individual", "gated", "unformed")]
)
def test_a_tfdnet_scale_has_vector_loads_and_no_long_divisions(kind, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(op_resources, f"{kind} encoder", "sm_80", 1).result()
    for used in found[:3]:
        assert re.search(r"ld\.global\S*\.v[24]", used.assembly), used.kernel
    assert not [used.kernel for used in found if re.search(r"(div|rem)\.[su]64", used.assembly)]


def recompiling_arguments(name):
    """Where two batch sizes give Triton integers that it would compile a variant for."""
    case = compiled_cases()[name][0]
    if isinstance(case, OpCase):
        cases = [replace(case, sizes=case.sizes | {"batch": batch}) for batch in (32, 17)]
    else:
        cases = [replace(case, batch=batch) for batch in (case.batch * 2, case.batch + 1)]
    steps = (case.build("meta").step for case in cases)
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
            one for some in pool.map(recompiling_arguments, compiled_cases()) for one in some
        ] == []
