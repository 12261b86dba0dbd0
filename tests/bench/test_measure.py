import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from tsfast import ops
from tsfast.bench.cases import ModelCase, OpCase, Workload
from tsfast.bench.measure import check_agreement, measure, peak_memory, variant
from tsfast.bench.timing import MatmulCounter
from tsfast.host.processes import in_fresh_process


def test_a_measurement_has_each_variant_and_names_its_bound():
    found = measure(ModelCase("timeemb", 4, 3, 8, 6), seconds=0, rounds=1, compiled=False)
    assert set(found.seconds) == {"tsfast", "eager"}
    assert found.share_of_peak.endswith(("% matmul", "% copy"))


def test_matmuls_are_counted_as_torch_counts_them():
    step = variant(ModelCase("timeemb", 4, 3, 8, 6).build("cpu"), "eager")
    with MatmulCounter() as ours, FlopCounterMode(display=False) as theirs:
        step()
    assert ours.flops == theirs.get_total_flops() > 0


def test_a_wrong_result_is_never_timed(monkeypatch):
    wrong = lambda _, x, scale, shift, dense: x * scale - shift  # noqa: E731
    monkeypatch.setattr(ops.norm, "_rescale", wrong)
    with pytest.raises(AssertionError, match="not timed"):
        measure(OpCase("rescale", {"batch": 8, "length": 96, "channels": 32}), compiled=False)


@pytest.mark.parametrize("error", [2.0, torch.nan])
def test_nor_is_a_gradient_that_is_wrong_only_once(error):
    x, factors = torch.ones(4, requires_grad=True), iter([error, 1, 1, 1])

    def forward():
        (y := x.sin()).register_hook(lambda grad: grad * next(factors))
        return y

    with pytest.raises(AssertionError, match="not timed"):
        check_agreement(Workload(forward, [x], [x]))


def test_peak_memory_sees_the_tensors():
    case = OpCase("dropout", {"batch": 10_000, "width": 1000})  # 40 MB each: x, y, dy and dx
    assert 160e6 <= in_fresh_process(peak_memory, case, "tsfast") < 300e6


def test_running_out_of_memory_stays_in_its_process():
    with pytest.raises(MemoryError):
        in_fresh_process(torch.ones, 1 << 40)
