"""Compiles every launch at the papers' shapes, in a process where the interpreter is off."""

import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch

pytest.importorskip("triton")


from tests.targets import case
from tests.without_gpu.ahead_of_time import MOST_TILES, compile_launch, planned_launches
from tests.without_gpu.gpu_resources import SHARED_LIMITS, compiled_cases, op_resources
from tsfast.bench.cases import OpCase
from tsfast.host.private import tree_leaves
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, evaluate


def launched_kernels():
    launchers = (Path(__file__).parents[2] / "kernels/triton").glob("*.py")
    return {
        name for path in launchers for name in re.findall(r"def (\w+_kernel)\(", path.read_text())
    }


def repeats(used):
    """For each dot on tensor cores, how often it is computed: warps past its edge repeat it."""
    warps = re.findall(r"(#mma\d*) = #ttg.nvidia_mma<.*?warpsPerCTA = \[(\d+), (\d+)", used.layouts)
    sides = {name: (16 * int(down), 8 * int(across)) for name, down, across in warps}
    dots = re.findall(
        r"(?:tt\.|warp_group_)dot .*-> tensor<(\d+)x(\d+)xf32, (#mma\d*)>", used.layouts
    )
    return [
        max(1, sides[name][0] // int(rows)) * max(1, sides[name][1] // int(columns))
        for rows, columns, name in dots
        if name in sides
    ]


def compiled(name, gpu, dtype, sizes):
    samples = all_samples()[name]
    arguments = convert(
        samples.arguments(**samples.paper[0] | sizes),
        lambda x: x.to("meta", dtype if x.is_floating_point() else x.dtype),
    )
    launches = planned_launches(lambda: evaluate(samples.op, arguments))
    return [(compile_launch(launch, gpu), launch.options) for launch in launches]


@pytest.fixture(scope="module")
def compiler():
    """Calls a function in a process where the interpreter is off."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, TRITON_INTERPRET="0"):
            pool.submit(int).result()
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", ["dropout", "activation_dropout", "feed_forward", "residual_norm"])
def test_aligned_rows_are_read_sixteen_bytes_at_a_time(name, dtype, compiler):
    for used, _ in compiler(compiled, name, "sm_80", dtype, {}):
        assert re.search(r"ld\.global\S*\.v4\.b32|cp\.async\.cg", used.assembly), used.kernel


def test_a_complex_matmul_has_just_the_matrix_instructions_that_it_needs(compiler):
    for used, tile in compiler(compiled, "bin_matmul", "sm_80", torch.float32, {}):
        each = tile["ROWS"] * tile["COLUMNS"] * tile["DEPTH"] // (16 * 8 * 8)
        assert repeats(used) == [1] * 9  # three real dots, each as three in TF32
        assert used.assembly.count("mma.sync") * tile["num_warps"] == 9 * each


@pytest.mark.parametrize(
    ("gpu", "dtype", "suffix"),
    [
        ("sm_90", torch.bfloat16, "bf16"),
        case("sm_80", torch.bfloat16, "bf16", slow=True),
        case("sm_80", torch.float16, "f16", slow=True),
    ],
)
@pytest.mark.parametrize(
    "name", ["feed_forward", "moe_mlp", "patch_embed", "dot_product_attention"]
)
def test_half_precision_tiles_go_to_the_tensor_cores(name, gpu, dtype, suffix, compiler):
    found = compiler(compiled, name, gpu, dtype, {"gated": True} if name == "moe_mlp" else {})
    types = {
        kinds
        for used, _ in found
        for kinds in re.findall(r"mma\S*\.m\d+n\d+k\d+(?:\.row\.col)?(\.\w+\.\w+)", used.assembly)
    }
    assert types == {f".f32.{suffix}"}
    assert not any(used.spilled_bytes for used, _ in found)


@pytest.mark.parametrize(
    ("gpu", "tile"),
    [
        case(gpu, tile, slow=(gpu, tile) != ("sm_80", 0))
        for gpu in SHARED_LIMITS
        for tile in range(MOST_TILES)
    ],
)
def test_every_kernel_fits_spills_nothing_and_fills_its_warps(gpu, tile, compiler):
    # Further shapes only specialise other strides. The table gpu-resources has them all.
    found = [used for op in compiled_cases() for used in compiler(op_resources, op, gpu, 1, tile)]
    assert {used.kernel for used in found} == launched_kernels()
    assert [u for u in found if u.spilled_bytes or u.shared_bytes > SHARED_LIMITS[gpu]] == []
    assert [used.kernel for used in found if max(repeats(used), default=1) > 1] == []


@pytest.mark.parametrize(
    "kind", [case(x, slow=x != "individual") for x in ("shared", "individual", "gated", "unformed")]
)
def test_a_tfdnet_scale_has_vector_loads_and_no_long_divisions(kind, compiler):
    found = compiler(op_resources, f"{kind} encoder", "sm_80", 1)
    for used in found[:3]:
        assert re.search(r"ld\.global\S*\.v[24]", used.assembly), used.kernel
    assert not [used.kernel for used in found if re.search(r"(div|rem)\.[su]64", used.assembly)]


def recompiling_arguments(name):
    """Where two batch sizes give Triton integers that it would compile a variant for."""
    case = compiled_cases()[name][0]
    if isinstance(case, OpCase):
        cases = [replace(case, sizes=case.sizes | {"batch": batch}) for batch in (32, 17)]
    else:
        usual, *rest = case.sizes
        cases = [replace(case, sizes=(batch, *rest)) for batch in (usual * 2, usual + 1)]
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


def test_a_new_batch_size_compiles_nothing(compiler):
    assert [one for op in compiled_cases() for one in compiler(recompiling_arguments, op)] == []
