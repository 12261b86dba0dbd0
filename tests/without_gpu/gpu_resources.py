"""What the GPU kernels use, found without a GPU. Nothing here is a time."""

import itertools
from collections.abc import Iterator
from functools import partial

from tests.targets import triton_samples
from tests.without_gpu.ahead_of_time import (
    MOST_TILES,
    TARGETS,
    Resources,
    compile_launch,
    cubin_resources,
    planned_launches,
    with_tile,
)
from tsfast.backends import native
from tsfast.bench.cases import Case, ModuleCase, OpCase
from tsfast.bench.headlines import GPU_HEADLINES, encoder
from tsfast.bench.table import Row, Settings
from tsfast.ops.time_frequency_plan import KERNELS

SHARED_LIMITS = {"sm_80": 99 << 10, "sm_89": 99 << 10, "sm_90": 99 << 10, "gfx942": 64 << 10}


def compiled_cases() -> dict[str, list[Case]]:
    """By name, the calls that reach every kernel: the papers' shapes, the usual one first."""
    cases: dict[str, list[Case]] = {
        name: [OpCase(name, sizes) for sizes in samples.paper]
        for name, samples in triton_samples().items()
    }
    long = {"batch": 32, "length": 720, "channels": 7, "slots": (24, 7)}
    cases["long spectral_modulate"] = [OpCase("norm_spectral_modulate", long)]
    for kernel in KERNELS:
        cases[f"{kernel} encoder"] = [
            ModuleCase(partial(encoder, kernel, n), (128, 512, 7)) for n in (32, 8, 16)
        ]
    cases["unformed encoder"] = [GPU_HEADLINES["stft-lowrank-C321"]]
    return cases


def op_resources(
    op: str, target: str, most_shapes: int | None = None, tile: int = 0
) -> list[Resources]:
    """Compiles the very launches of forward and backward, for one of `compiled_cases`."""
    steps = [case.build("meta").step for case in compiled_cases()[op][:most_shapes]]
    with with_tile(tile):
        launches = [launch for step in steps for launch in planned_launches(step)]
    return [compile_launch(launch, target) for launch in launches]


def _worst(found: list[Resources]) -> str:
    registers, spilled = max(u.registers for u in found), max(u.spilled_bytes for u in found)
    return f"{registers} / {max(u.shared_bytes for u in found) / 1024:.3g} / {spilled}"


def gpu_resources(settings: Settings) -> Iterator[Row]:
    """GPU kernels: registers / KB of shared memory / spilled bytes

    Compiled ahead of time, in float32 without TF32; the most over the papers' shapes and the block
    sizes on offer.
    """
    ops = list(filter(settings.wants, compiled_cases()))
    cases = list(itertools.product(ops, range(MOST_TILES)))
    found = {
        gpu: [used for op, tile in cases for used in op_resources(op, gpu, tile=tile)]
        for gpu in TARGETS
    }
    for kernel in sorted({used.kernel for used in found["sm_80"]}):
        yield {"kernel": kernel} | {
            gpu: _worst([used for used in some if used.kernel == kernel])
            for gpu, some in found.items()
        }
    if native.library_path("cuda").exists() and settings.wants("lowrank_bin_matmul"):
        path = str(native.library_path("cuda"))
        built = {gpu: cubin_resources(path, gpu) for gpu in ("sm_80", "sm_90")}
        for kernel in ("multiply", "basis_gradient", "mix_gradient"):
            own = {gpu: _worst([u for u in built[gpu] if kernel in u.kernel]) for gpu in built}
            yield {"kernel": f"CUDA lowrank_{kernel}", **own, "sm_89": "runs sm_80's"}
