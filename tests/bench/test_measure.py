from dataclasses import replace

import pytest
import torch

from tsfast import ops
from tsfast.bench.cases import ModelCase, OpCase, Workload
from tsfast.bench.headlines import HEADLINE_OPS
from tsfast.bench.limit import MatmulCounter
from tsfast.bench.measure import check_agreement, measure, peak_memory
from tsfast.bench.table import Settings
from tsfast.host.processes import in_fresh_process


def test_a_measurement_has_each_variant_and_names_its_bound():
    found = measure(ModelCase("timeemb", 4, 3, 8, 6), Settings(seconds=0, rounds=1, compiled=False))
    assert set(found["times"]) == {"tsfast", "eager"}
    assert found["share of limit"].endswith(("% matmul", "% copy"))


@pytest.mark.parametrize(("dtype", "flops"), [(torch.float32, 48), (torch.complex64, 144)])
def test_a_complex_matmul_counts_as_three_real_ones(dtype, flops):
    with MatmulCounter() as counter:
        torch.ones(2, 3, dtype=dtype) @ torch.ones(3, 4, dtype=dtype)
    assert counter.flops == flops


@pytest.mark.parametrize("op", HEADLINE_OPS.values(), ids=HEADLINE_OPS)
def test_in_bfloat16_both_sides_are_judged_against_float32(op):
    case = replace(op.cases[0], precision="bfloat16").tiny()
    errors = check_agreement(case, "cpu")
    assert set(errors) == {"eager error", "tsfast error"} and errors["tsfast error"] > 0


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_wrong_result_is_never_timed(monkeypatch, precision):
    def wrong(backend, x, scale, shift, *_):
        return x * scale + (shift if backend == "reference" else -shift)

    monkeypatch.setattr(ops.norm, "_rescale", wrong)
    case = OpCase("rescale", {"batch": 8, "length": 96, "channels": 32}, precision=precision)
    with pytest.raises(AssertionError, match="not timed"):
        measure(case, Settings(compiled=False))


@pytest.mark.parametrize("error", [2.0, torch.nan])
def test_nor_is_a_gradient_that_is_wrong_only_once(error):
    x, factors = torch.ones(4, requires_grad=True), iter([error, 1, 1, 1])

    def forward():
        (y := x.sin()).register_hook(lambda grad: grad * next(factors))
        return y

    class Once(OpCase):
        def build(self, device):
            return Workload(forward, [x], [x])

    with pytest.raises(AssertionError, match="not timed"):
        check_agreement(Once("sin", {}), "cpu")


def test_peak_memory_sees_the_tensors():
    case = OpCase("dropout", {"batch": 10_000, "width": 1000})  # 40 MB each: x, y, dy and dx
    assert 160e6 <= in_fresh_process(peak_memory, case, "tsfast") < 300e6


def test_running_out_of_memory_stays_in_its_process():
    with pytest.raises(MemoryError):
        in_fresh_process(torch.ones, 1 << 40)
