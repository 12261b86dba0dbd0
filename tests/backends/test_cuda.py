"""The CUDA kernels: on a GPU if there is one, and otherwise the same source under the host shim."""

import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from tests.targets import DEVICE
from tsfast.backends import native, selection
from tsfast.backends.cuda import lowrank
from tsfast.ops.lowrank import is_bound_by_launches
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors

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


def test_it_is_chosen_only_for_calls_that_are_launch_bound():
    assert is_bound_by_launches(batch=1, channels=7, bins=5, frames=25, rank=7)
    assert not any(is_bound_by_launches(**sizes) for sizes in SAMPLES.paper)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is absent")
def test_the_build_has_both_targets_and_ptx_and_no_spills():
    from tsfast.kernels.ahead_of_time import cubin_resources, cuobjdump

    path = str(native.library_path("cuda"))
    assert all(f"sm_{arch}.cubin" in cuobjdump("--list-elf", path) for arch in (80, 90))
    assert ".ptx" in cuobjdump("--list-ptx", path)
    found = cubin_resources(path)
    assert len(found) == 8
    assert all(used.spilled_bytes == 0 and used.shared_bytes <= 48 << 10 for used in found)
