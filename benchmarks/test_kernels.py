"""Time and peak memory of each op and model: shape × forward or step × implementation."""

import functools
from dataclasses import replace

import pytest

from tsfast.backends.selection import select
from tsfast.bench.cases import ModelCase, OpCase
from tsfast.bench.headlines import HEADLINES
from tsfast.bench.measure import check_agreement, megabytes, variant, warm_up
from tsfast.bench.timing import synchronized
from tsfast.host.system import keep_memory
from tsfast.samples import all_samples

VARIANTS = {"pytorch": "eager", "torch.compile": "compiled", "tsfast": "tsfast"}
# Each op is timed at the first two of its samples' paper shapes, and these changes to the first.
HEADLINE_OPS = {
    "spectral_modulate": [],
    "norm_spectral_modulate": [],
    "stft": [],
    "bin_matmul": [{"batch": 8, "channels": 321, "bins": 17, "frames": 46}],
    "lowrank_bin_matmul": [],
    "gated_bin_matmul": [{"bins": 17, "frames": 33}],
    "subspace_route": [{"num_experts": 4, "columns": 28}],
    "topk_route": [{"experts": 4}],
    "moe_mlp": [],
}
MODELS = [
    *(HEADLINES[name] for name in ("timeemb-C7", "timeemb-C321", "tfdnet-ik-C7", "tfdnet-mk-C7")),
    ModelCase("tfdnet-ik", 8, 321, 336, 720),
    HEADLINES["tfps"],
    HEADLINES["patchlinear"],
    ModelCase("fourier-transformer", 32, 7, 96, 96, {"omega": [0.26, 0.037], "d_model": 64}),
]


def op_cases(all_ops):
    for name in all_samples() if all_ops else HEADLINE_OPS:
        shapes = all_samples()[name].paper[:2]
        for sizes in [*shapes, *(shapes[0] | change for change in HEADLINE_OPS.get(name, []))]:
            shape = ",".join(f"{key}={size}" for key, size in sizes.items()).replace(" ", "")
            yield f"{name}({shape})", OpCase(name, sizes), OpCase(name, sizes, inference=True)


def model_cases():
    for case in MODELS:
        shape = f"batch={case.batch},length={case.seq_len},channels={case.channels}"
        yield f"{case.model}({shape})", case, replace(case, inference=True)


def pytest_generate_tests(metafunc):
    options = metafunc.config.option
    cases = op_cases(options.all_ops) if metafunc.function is test_op else model_cases()
    metafunc.parametrize(
        ("group", "case", "implementation"),
        [
            pytest.param(f"{name} {mode}", case, way, id=f"{name}-{mode}-{way}")
            for name, step, forward in cases
            for mode, case in (("forward", forward), ("step", step))
            for way in VARIANTS
            if options.compile or way != "torch.compile"
        ],
    )


@pytest.fixture
def run(benchmark, timed, pytestconfig, group, case, implementation):
    """Times the case, once its results match those of plain PyTorch."""
    device = pytestconfig.option.device
    keep_memory()
    workload = case.build(device)
    check_agreement(workload)
    step = synchronized(variant(workload, VARIANTS[implementation]), device)
    for _ in range(2):
        warm_up(step)
    benchmark.group = group
    benchmark.extra_info.update(
        implementation=implementation,
        backend=select(workload.inputs[0]) if implementation == "tsfast" else "reference",
        peak_mb=megabytes(case, VARIANTS[implementation], device),
    )
    yield functools.partial(benchmark, step)
    if benchmark.stats:
        timed.append(benchmark)


@pytest.mark.benchmark(max_time=0.5, min_rounds=3)
def test_op(run):
    run()


@pytest.mark.benchmark(max_time=1, min_rounds=3)
def test_model(run):
    run()
