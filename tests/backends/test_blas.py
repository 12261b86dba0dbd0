"""Where torch's BLAS is not tuned for the CPU, large matmuls run in tsfast's own kernel."""

import runpy

import pytest
import torch

from tests.compare import assert_close
from tsfast import ops, reference
from tsfast.backends import native
from tsfast.host import libraries


@pytest.mark.parametrize("isa", native.INSTRUCTION_SETS)
def test_a_build_for_one_instruction_set_knows_a_generic_blas(isa, tmp_path, monkeypatch):
    library = native.library_path(isa)
    (tmp_path / library.name).symlink_to(library.resolve())
    monkeypatch.setattr(libraries.load()[0], "is_amd", lambda: True)
    monkeypatch.setattr(libraries, "FOLDER", tmp_path)
    monkeypatch.setattr(libraries, "load", libraries.load.__wrapped__)
    monkeypatch.setattr("torch.backends.mkl.is_available", lambda: True)
    loaded = runpy.run_path(native.__file__)
    assert loaded["INSTRUCTION_SETS"] == (isa,)
    assert loaded["BLAS_IS_GENERIC"] == (isa != "baseline")
    assert loaded["OUTRUNS_BLAS"] == (isa == "avx512")


@pytest.mark.parametrize(("channels", "outputs"), [(33, 130), (130, 33)])
def test_a_large_circular_convolution_leaves_a_slow_blas(channels, outputs, monkeypatch):
    monkeypatch.setattr(native, "BLAS_IS_GENERIC", True)
    monkeypatch.setattr(native, "OUTRUNS_BLAS", True)
    torch.manual_seed(0)
    shapes = (5, 97, channels), (outputs, channels, 3), (outputs,)
    inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    upstream = torch.randn(5, 97, outputs)

    def step(convolve):
        y = convolve(*inputs)
        return y, *torch.autograd.grad(y, inputs, upstream)

    expected = step(reference.circular_conv)
    for _ in range(3):  # the later calls replay the first
        with torch.profiler.profile() as profile:
            found = step(ops.circular_conv)
        assert not {"aten::mm", "aten::addmm"} & {event.name for event in profile.events()}
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours, theirs)
