"""Time and peak memory of each op and model: shape × mode × implementation."""

import dataclasses

import pytest

from tsfast.bench.cases import ModelCase, OpCase
from tsfast.bench.headlines import HEADLINE_OPS, HEADLINES
from tsfast.bench.measure import measure, megabytes
from tsfast.bench.scaling import scaling
from tsfast.bench.table import Settings
from tsfast.host.processes import in_fresh_process
from tsfast.samples import all_samples

VARIANTS = {"pytorch": "eager", "torch.compile": "compiled", "tsfast": "tsfast"}
SECONDS, ROUNDS = 0.45, 3  # for a group, at least
MODELS = [
    *(HEADLINES[name] for name in ("timeemb-C7", "timeemb-C321", "tfdnet-ik-C7", "tfdnet-mk-C7")),
    ModelCase("tfdnet-ik", 8, 321, 336, 720),
    HEADLINES["tfps"],
    HEADLINES["patchlinear"],
    ModelCase("fourier-transformer", 32, 7, 96, 96, {"omega": [0.26, 0.037], "d_model": 64}),
]
MEASURED = {}  # by group


def op_cases(all_ops):
    ops = {name: op.cases for name, op in HEADLINE_OPS.items()}
    for name, samples in all_samples().items() if all_ops else ():
        ops.setdefault(name, [OpCase(name, sizes) for sizes in samples.paper[:2]])
    for name, cases in ops.items():
        for case in cases:
            shown = {key: x for key, x in case.sizes.items() if type(x) in (int, tuple)}
            shape = ",".join(f"{key}={size}" for key, size in shown.items()).replace(" ", "")
            yield name, shape, case


def model_cases():
    for case in MODELS:
        yield case.model, f"batch={case.batch},length={case.seq_len},channels={case.channels}", case


def modes_of(case):
    forward = dataclasses.replace(case, inference=True)
    rounded = dataclasses.replace(case, precision="bfloat16")
    return {"forward": forward, "step": case, "bfloat16 step": rounded}


def pytest_generate_tests(metafunc):
    if "case" not in metafunc.fixturenames:
        return
    options = metafunc.config.option
    cases = op_cases(options.all_ops) if metafunc.function is test_op else model_cases()
    metafunc.parametrize(
        ("group", "case", "implementation"),
        [
            pytest.param((name, shape, mode), case, way, id=f"{name}({shape})-{mode}-{way}")
            for name, shape, step in cases
            for mode, case in modes_of(step).items()
            for way in VARIANTS
            if options.compile or way != "torch.compile"
        ],
    )


@pytest.fixture
def run(benchmark, tables, pytestconfig, group, case, implementation):
    """A group's first test checks the results, and then times all its implementations in turns."""

    def add_to(title, kind):
        device, variant = pytestconfig.option.device, VARIANTS[implementation]
        if group not in MEASURED:
            compiled = pytestconfig.option.compile
            settings = Settings(device=device, compiled=compiled, seconds=SECONDS, rounds=ROUNDS)
            found = in_fresh_process(measure, case, settings)
            row = dict(zip((kind, "shape", "mode"), group, strict=True))
            for column, value in found.items():
                row[column.replace("eager", "pytorch").replace("compiled", "torch.compile")] = value
            MEASURED[group] = found, row
            tables.setdefault(title, []).append(row)
        found, row = MEASURED[group]
        if variant not in found["times"]:
            pytest.skip("torch.compile failed on the reference")
        size = row[f"{implementation} MB"] = megabytes(case, variant, device)
        benchmark.group = "{}({}) {}".format(*group)
        benchmark.extra_info.update(
            implementation=implementation, peak_mb=size, error=found.get(f"{variant} error")
        )
        # pytest-benchmark cannot interleave, so it is handed the times.
        benchmark._mode, stats = "interleaved", benchmark._make_stats(1)
        for seconds in found["times"][variant]:
            stats.update(seconds)

    return add_to


def test_op(run):
    run("ops", "op")


def test_model(run):
    run("models", "model")


@pytest.mark.parametrize("op", HEADLINE_OPS)
def test_sizes(op, tables, settings):
    quick = dataclasses.replace(settings, only=f"^{op}$", seconds=1.0)
    tables.setdefault("sizes", []).extend(scaling(quick))
