"""`save_plan` and `load_plan`."""

import json
import math
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import save_file
from torch import nn

import tsfast
from tests.models.small import inputs, small_model
from tests.rewrite import foreign
from tests.rewrite.small import mlp, module, rows
from tests.serving.test_standing_in import Output
from tsfast.backends import native
from tsfast.cli import main
from tsfast.models import MODELS
from tsfast.serving.loading import checksum_of
from tsfast.training import Forecaster


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plan.safetensors"


def loaded(model, example, path, **options):
    tsfast.save_plan(tsfast.freeze(model.eval(), example, **options), path)
    return tsfast.load_plan(path, threads=2)


def assert_same(found, wanted, tolerance=1e-4):
    np.testing.assert_allclose(found, wanted.detach().numpy(), tolerance, tolerance)


# TimesNet picks its periods from the whole batch.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "timesnet"])
def test_every_model_at_any_batch_size(name, path):
    model = small_model(name)
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
    plan = loaded(model, inputs(1), path)
    for batch in (1, 2, 37):
        x, time = inputs(batch)
        assert_same(plan(x.numpy(), time=time.numpy()), model(x, time))


@pytest.mark.parametrize("weights", ["float32", "bfloat16", "int8"])
def test_it_runs_on_every_instruction_set(weights, path, monkeypatch):
    model, x = nn.Sequential(nn.Linear(70, 130), nn.GELU(), nn.Linear(130, 40)), torch.randn(9, 70)
    tsfast.save_plan(frozen := tsfast.freeze(model, x, weights=weights), path)
    wanted = frozen(x)
    for name in native.INSTRUCTION_SETS:
        monkeypatch.setenv("TSFAST_CPU_ISA", name)
        assert_same(
            tsfast.load_plan(path)(x.numpy()), wanted, 1e-4 if weights == "float32" else 1e-2
        )


WITHOUT_TORCH = """
import os, sys, numpy as np, tsfast
plan, x = tsfast.load_plan(sys.argv[1], threads=2), np.ones((9999, 8), np.float32)
y = plan(x)
assert not {"torch", "pandas", "scipy", "matplotlib", "pyarrow"} & set(sys.modules)
if not os.fork():
    os._exit(not np.array_equal(plan(x), y))
assert os.wait()[1] == 0
print(y[-1, 0])
"""


def test_it_needs_no_torch_and_serves_in_a_forked_child(path):
    loaded(model := mlp(), rows(2), path)
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_TORCH, path], timeout=60)
    assert_same(float(printed), model(torch.ones(8))[0])


def test_threads_and_arrays_of_any_strides(path):
    plan = loaded(model := mlp(), torch.randn(2, 3, 8), path)
    requests = [torch.randn(8, 3, 1 + 40 * i).permute(2, 1, 0) for i in range(24)]
    with ThreadPoolExecutor(4) as pool:
        for x, y in zip(requests, pool.map(lambda x: plan(x.numpy()), requests), strict=True):
            assert_same(y, model(x))


class Pair(NamedTuple):
    low: torch.Tensor
    flags: torch.Tensor


def test_results_keep_their_structure_and_a_state_is_advanced(path):
    def forward(self, x, state, mode):
        y = self.norm(x, mode)
        return [Output(y.mT), Pair(state.add_(y.sum(2)), y > 0), {"mode": mode, "loss": None}]

    model, x, state = module(forward, norm=foreign.Norm(3)), torch.randn(5, 9, 3), torch.ones(5, 9)
    frozen = tsfast.freeze(model, (x[:2], state[:2], "norm"))
    tsfast.save_plan(frozen, path, metadata={"unit": "kW"})
    plan, own = tsfast.load_plan(path), state.numpy().copy()
    (output, pair, rest), wanted = plan(x.numpy(), own), model(x, state, "norm")
    assert_same(output["mean"], wanted[0].mean)
    assert_same(own, state)
    assert pair[0] is own and (pair[1] == wanted[1].flags.numpy()).all() and rest == wanted[2]
    assert plan.metadata == {"unit": "kW"} and [x["name"] for x in plan.inputs] == ["x", "state"]


def test_a_wrong_request_is_a_clear_error(path):
    def forward(self, x, index):
        return x if x.isnan().any() else x + self.table(index)

    x, index = rows(3).numpy(), np.arange(3)
    plan = loaded(module(forward, table=nn.Embedding(5, 8)), (rows(2), torch.arange(2)), path)
    for error, message, request in [
        (ValueError, r"x has the shape \[3, 7\]; the plan takes \[batch, 8\]", (x[:, 1:], index)),
        (ValueError, r"index has the shape \[2\]", (x, index[1:])),
        (ValueError, "no batch of 0", (x[:0], index[:0])),
        (TypeError, "x is float64, and the plan takes float32", (x.astype(float), index)),
        (TypeError, "takes x, index, and got 1 arrays", (x,)),
        (ValueError, "fail a guard", (x * math.nan, index)),
        (IndexError, "out of range", (x, index + 3)),
    ]:
        with pytest.raises(error, match=message):
            plan(*request)


def test_dependent_samples_may_come_in_any_number(path):
    plan = loaded(model := module(lambda _, x: x - x.mean(0)), rows(4), path)
    for x in map(rows, (4, 1, 9)):
        assert_same(plan(x.numpy()), model(x))


def test_code_that_computes_with_the_batch_size_keeps_it(path):
    plan = loaded(model := module(lambda _, x: x * len(x) ** 0.5), x := rows(4), path)
    assert_same(plan(x.numpy()), model(x))
    with pytest.raises(ValueError, match=r"takes \[4, 8\]"):
        plan(x[:2].numpy())


@pytest.mark.filterwarnings("ignore:tsfast.freeze has no plan")
@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda _, x: torch.fft.rfft(x).real.lgamma(), "left to torch: aten._fft_r2c.*aten.lgamma"),
        (lambda _, x: x[x > 0], "no plan for its example"),
    ],
)
def test_what_cannot_be_saved_is_named_and_the_old_file_stays(forward, message, path):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        loaded(module(forward), rows(2), path)
    assert [*path.parent.iterdir()] == [path] and path.read_text() == "old"


def test_a_damaged_file_is_refused(path):
    loaded(mlp(), rows(2), path)
    whole, generator = path.read_bytes(), random.Random(0)
    for _ in range(100):
        place, damaged = generator.randrange(len(whole)), bytearray(whole)
        damaged[place] ^= 0x41
        for content in (damaged, whole[:place]):
            path.write_bytes(content)
            with pytest.raises(ValueError, match=path.name):
                tsfast.load_plan(path)


def rewritten(path, change, **header):
    """With a checksum that fits, as if a faulty release had written it."""
    with safe_open(path, "np") as file:
        constants = [file.get_tensor(str(i)) for i in range(len(file.keys()))]
        header = file.metadata() | header
    change((description := json.loads(header["description"]))["variants"][-1]["table"])
    header["description"] = json.dumps(description)
    header["checksum"] = checksum_of(header["description"], constants)
    save_file({str(i): x for i, x in enumerate(constants)}, other := path.with_stem("new"), header)
    return other


@pytest.mark.parametrize("number", [-1, 1 << 20, 1 << 62])
def test_every_offset_is_checked(number, path):
    loaded(mlp(), rows(2), path)
    for change in [
        lambda table: table["calls"][0]["args"][0]["layout"].__setitem__(0, number),
        lambda table: table["calls"][0]["args"][1]["layout"].__setitem__(3, number),
        lambda table: table["calls"][0]["args"][1].update(memory=number),
        lambda table: table["outputs"][0]["layout"].__setitem__(0, [[number, 0]]),
    ]:
        with pytest.raises(ValueError, match="outside its memory"):
            tsfast.load_plan(rewritten(path, change))


def test_a_stored_run_is_exported_in_its_files_units(path):
    folder = Path(__file__).parents[1] / "stored/version-1/runs/timeemb"
    main(["export", str(folder), str(path)])
    run, plan = Forecaster.load(folder), tsfast.load_plan(path)
    mean, std = torch.tensor(run.scaler.mean).float(), torch.tensor(run.scaler.std).float()
    x, time = torch.randn(5, run.seq_len, len(mean)), torch.arange(5)
    wanted = run.model.eval()(x, time) * std + mean
    assert_same(plan((x * std + mean).numpy(), time.numpy()), wanted)
    assert plan.metadata["columns"] == [*run.columns]


def test_a_newer_file_is_refused_by_name(path):
    loaded(mlp(), rows(2), path)
    with pytest.raises(ValueError, match="format_version 2 needs a newer tsfast"):
        tsfast.load_plan(rewritten(path, lambda _: None, format_version="2"))
    with pytest.raises(ValueError, match="no kernel serve_future"):
        tsfast.load_plan(rewritten(path, lambda x: x["calls"][0].update(kernel="serve_future")))
