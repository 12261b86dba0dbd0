"""The CUDA kernels: on a GPU if there is one, and otherwise the same source under the host shim."""

import functools
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from tests.targets import DEVICE
from tsfast.backends import native, selection
from tsfast.backends.cuda import lowrank
from tsfast.ops.lowrank import is_bound_by_launches, lowrank_bin_matmul_primitive
from tsfast.runtime.compare import relative_error
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors, output_gradient

HERE = Path(__file__).parent
CSRC = HERE.parents[1] / "csrc"
SAMPLES = all_samples()["lowrank_bin_matmul"]


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    library = tmp_path_factory.mktemp("shim") / "lowrank.so"
    flags = ["-std=c++20", "-O1", "-shared", "-fPIC", "-fvisibility=hidden", "-pthread"]
    source = [f"-I{HERE / 'cuda_shim'}", f"-I{CSRC}", "-x", "c++", CSRC / "cuda/lowrank.cu"]
    subprocess.run(["c++", *flags, *source, "-o", library], check=True)
    return native.open_library(library)


@pytest.mark.parametrize("sizes", [{}, {"batch": 0}, *SAMPLES.awkward], ids=str)
def test_matches_the_reference(sizes, request, monkeypatch):
    if DEVICE == "cpu":
        monkeypatch.setattr(lowrank, "kernels", lambda: request.getfixturevalue("shim"))
        monkeypatch.setattr(selection, "refusal", lambda *_: None)
    arguments = convert(SAMPLES.arguments(**sizes), lambda x: x.to(DEVICE).mT.contiguous().mT)
    torch.use_deterministic_algorithms(True)  # fills fresh buffers with NaN
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    assert max(errors(SAMPLES, arguments, "cuda").values()) <= 1e-5


@pytest.mark.parametrize("narrow", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("narrow_weights", [False, True])
def test_half_precision_pairs_are_read_as_they_lie(narrow, narrow_weights, request, monkeypatch):
    if DEVICE == "cpu":
        monkeypatch.setattr(lowrank, "kernels", lambda: request.getfixturevalue("shim"))
    monkeypatch.setattr("tsfast.ops.core.precision.widen", lambda _: pytest.fail("a widened copy"))
    dtypes = [narrow, *[narrow if narrow_weights else torch.float32] * 2]
    pairs = [torch.view_as_real(x.detach()) for x in SAMPLES.arguments().values()]
    given = [x.to(DEVICE, dtype) for x, dtype in zip(pairs, dtypes, strict=True)]

    def results(run, tensors):
        y = run(*[x.requires_grad_() for x in tensors], False, False)
        return y, *torch.autograd.grad(y, tensors, output_gradient(y))

    exact = results(lowrank_bin_matmul_primitive.definition, [x.double() for x in given])
    found = results(functools.partial(lowrank_bin_matmul_primitive, "cuda"), given)
    assert [x.dtype for x in found] == [narrow, *dtypes]
    for ours, theirs in zip(found, exact, strict=True):
        assert relative_error(ours, theirs) <= max(torch.finfo(ours.dtype).eps / 2, 1e-6)


def test_it_is_chosen_only_for_calls_that_are_launch_bound():
    assert is_bound_by_launches(batch=1, channels=7, bins=5, frames=25, rank=7)
    assert not any(is_bound_by_launches(**sizes) for sizes in SAMPLES.paper)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is absent")
def test_the_build_has_both_targets_and_ptx_and_no_spills():
    from tests.without_gpu.ahead_of_time import cubin_resources, cuobjdump

    path = str(native.library_path("cuda"))
    assert all(f"sm_{arch}.cubin" in cuobjdump("--list-elf", path) for arch in (80, 90))
    assert ".ptx" in cuobjdump("--list-ptx", path)
    found = cubin_resources(path)
    assert len(found) == 16
    assert all(used.spilled_bytes == 0 and used.shared_bytes <= 48 << 10 for used in found)
