"""The CUDA kernels: on a GPU if there is one, and otherwise the same source under the host shim."""

import dataclasses
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from tests.targets import DEVICE, TRITON
from tsfast.backends import native, selection
from tsfast.backends.cuda import lowrank
from tsfast.bench.cases import OpCase
from tsfast.ops.lowrank import is_bound_by_launches
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors
from tsfast.samples.declaration import tensors_in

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


class Request(OpCase):
    def build(self, device):
        return dataclasses.replace(super().build(device), leaves=[])


def work_under_the_shim(shim, sizes, monkeypatch):
    """Of each launch of a request, with the arithmetic that its threads counted."""
    from tsfast.bench.gpu_model import Work

    found = []

    def counted(name):
        def run(*args):
            shim[name](*args)
            shim["last_launch"](work := torch.zeros(2, dtype=torch.int64))
            found.append(Work(name, sum(x.nbytes for x in tensors_in(args)), *work.tolist()))

        return run

    monkeypatch.setattr(lowrank, "kernels", lambda: {name: counted(name) for name in shim})
    monkeypatch.setattr(selection, "refusal", lambda *_: None)
    with selection.use_backend("cuda"):
        Request(SAMPLES.name, sizes).build("cpu").step()
    return found


@pytest.mark.skipif(DEVICE != "cpu" or not TRITON, reason="the model needs Triton's interpreter")
def test_it_is_chosen_where_it_saves_a_launch(shim, monkeypatch):
    from tsfast.bench.gpu_model import DEVICES, cost, launches_of

    served = {"batch": 1, "channels": 7, "bins": 5, "frames": 25, "rank": 7}  # TFPS's Table 11
    assert is_bound_by_launches(**served)
    assert not any(is_bound_by_launches(**sizes) for sizes in SAMPLES.paper)
    others = launches_of(Request(SAMPLES.name, served))
    ours = work_under_the_shim(shim, served, monkeypatch)
    assert [len(works) for works in (ours, *others)] == [1, 2, 2]
    times = {
        name: [sum(cost(w, device)[0] for w in works) for works in (ours, *others)]
        for name, device in DEVICES.items()
    }
    print(f"modelled seconds of CUDA, eager and Triton: {times}")
    assert times["A100"][0] < min(times["A100"][1:])


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is absent")
def test_the_build_has_both_targets_and_ptx_and_no_spills():
    from tsfast.kernels.ahead_of_time import cubin_resources, cuobjdump

    path = str(native.library_path("cuda"))
    assert all(f"sm_{arch}.cubin" in cuobjdump("--list-elf", path) for arch in (80, 90))
    assert ".ptx" in cuobjdump("--list-ptx", path)
    found = cubin_resources(path)
    assert len(found) == 8
    assert all(used.spilled_bytes == 0 and used.shared_bytes <= 48 << 10 for used in found)
