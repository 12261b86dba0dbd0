import pytest
import torch

from tsfast import ops
from tsfast.bench.cases import OpCase
from tsfast.bench.measure import peak_memory
from tsfast.host.processes import in_fresh_process
from tsfast.ops import lowrank
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("op", "shapes", "cause"),
    [
        (ops.bin_matmul, [(4, 6, 6)], "weight has 4 bins, but spec has 5"),
        (ops.bin_matmul, [(5, 6, 7)], "weight has 7 frames, but spec has 6"),
        (ops.lowrank_bin_matmul, [(2, 4), (4, 5, 6, 6)], "mix has 2 channels, but spec has 3"),
        (ops.lowrank_bin_matmul, [(3, 4), (2, 5, 6, 6)], "rank 4, but basis has rank 2"),
        (ops.gated_bin_matmul, [(2, 5, 6, 6), (3, 5, 6)], "gate has 3 kernels"),
    ],
)
def test_a_mismatch_is_named(op, shapes, cause):
    with pytest.raises(ValueError, match=cause):
        op(zeros(1, 3, 5, 6), *(zeros(*shape) for shape in shapes))


def test_the_low_rank_kernel_is_never_held_whole():
    sizes = {"batch": 1, "channels": 400, "bins": 5, "frames": 181, "rank": 2}  # 524 MB if it were
    assert in_fresh_process(peak_memory, OpCase("lowrank_bin_matmul", sizes), "tsfast") < 100e6


@pytest.mark.parametrize("to_input", [True, False])
@pytest.mark.parametrize(
    "sizes",
    [
        {"kernels": 6},
        {"kernels": 3, "batch": 0},
        {"kernels": 9, "batch": 1, "channels": 1, "bins": 1, "frames": 1},
        {"kernels": 4, "batch": 7, "channels": 13, "frames": 29},
        {"kernels": 33, "batch": 43, "channels": 1, "bins": 1, "frames": 61},  # several windows
    ],
    ids=str,
)
def test_many_gated_kernels_are_mixed_first(isa, sizes, to_input, threads):
    threads(3)
    samples = all_samples()["gated_bin_matmul"]
    arguments = samples.arguments(**sizes)
    arguments["spec"] = arguments["spec"].detach().requires_grad_(to_input)
    assert max(errors(samples, arguments, "cpu").values()) <= 1e-5


@pytest.mark.parametrize(
    "sizes",
    [
        {},
        {"batch": 13, "bins": 1, "frames": 41},
        {"batch": 0},
        {"batch": 9, "channels": 17, "bins": 1, "frames": 3, "rank": 67},
        {"frames": 17},
        {"frames": 17, "rank": 6},  # C++ stacks the basis up to a batch × rank of 15
        {"batch": 2, "frames": 37, "rank": 8},
        {"batch": 1, "channels": 50, "frames": 9, "rank": 15},
    ],
    ids=str,
)
def test_a_kernel_too_large_to_form(target, sizes, monkeypatch):
    monkeypatch.setattr(lowrank, "is_worth_forming", lambda *_: False)
    samples = all_samples()["lowrank_bin_matmul"]
    arguments = convert(
        samples.arguments(**sizes), lambda x: x.to(target.device).mT.contiguous().mT
    )
    assert max(errors(samples, arguments, target.backend).values()) <= 1e-5
