import contextlib
import subprocess
import sys
import threading

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import tsfast
from tsfast import ops
from tsfast.backends import native, select, selection
from tsfast.host.libraries import FOLDER

X = torch.ones(1, 4, 1)


def test_defaults():
    assert [select(x) for x in (X, X.half(), X.double(), X.to("meta"))] == [
        "cpu",
        "cpu",
        "reference",
        "reference",
    ]


def test_the_block_beats_the_environment_and_stays_in_its_thread(monkeypatch):
    monkeypatch.setenv("TSFAST_BACKEND", "reference")
    seen = []
    with tsfast.use_backend("cpu"):
        thread = threading.Thread(target=lambda: seen.append(select(X)))
        thread.start()
        thread.join()
        seen.append(select(X))
    assert [*seen, select(X)] == ["reference", "cpu", "reference"]


@pytest.mark.parametrize(
    ("backend", "x", "reason"),
    [("cpu", X.double(), "float64"), ("cuda", X, "low-rank"), ("triton", X, "TRITON_INTERPRET")],
)
def test_a_forced_back_end_never_falls_back(backend, x, reason, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with tsfast.use_backend(backend), pytest.raises(tsfast.BackendError, match=reason):
        ops.instance_norm(x)


def test_unknown_names(monkeypatch):
    with pytest.raises(ValueError, match="expected one of"), tsfast.use_backend("gpu"):
        pass
    monkeypatch.setenv("TSFAST_CPU_ISA", "mmx")
    with pytest.raises(tsfast.BackendError, match="TSFAST_CPU_ISA"):
        ops.instance_norm(X)


def test_without_the_kernels_it_warns_once(monkeypatch, recwarn):
    monkeypatch.setattr(native, "INSTRUCTION_SETS", ())
    monkeypatch.setattr(native, "FAILURE", "install a C++ compiler")
    monkeypatch.setattr(selection, "_warned", set())
    assert [select(X), select(X)] == ["reference", "reference"]
    assert ["C++ compiler" in str(warning.message) for warning in recwarn] == [True]


def test_ops_need_torch_alone():
    program = (
        "import sys, torch, tsfast.ops as ops\n"
        "ops.instance_norm(torch.ones(1, 4, 1, requires_grad=True))[0].sum().backward()\n"
        "print({'pandas', 'matplotlib', 'triton', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF files")
def test_nothing_links_libtorch():
    libraries = [str(path) for path in FOLDER.glob("*.so")]
    needed = subprocess.check_output(["readelf", "--dynamic", *libraries], text=True)
    assert "libstdc++" in needed
    assert "libtorch" not in needed and "libc10" not in needed


def drop(x):
    return ops.dropout(x, 0.5)


def partly_forced(x):
    x = drop(x)
    with tsfast.use_backend("reference"):
        return drop(x)


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize(("first", "later"), [("reference", None), (None, "reference")])
@pytest.mark.parametrize("function", [drop, partly_forced, "nested"])
def test_a_recomputed_forward_runs_where_the_first_did(reentrant, first, later, function):
    def under(name):
        return tsfast.use_backend(name) if name else contextlib.nullcontext()

    def saving(function):
        return lambda x: checkpoint(function, x, use_reentrant=reentrant)

    x = torch.ones(64, 64, requires_grad=True)
    with under(first):
        y = saving(saving(drop) if function == "nested" else function)(x)
    y = saving(drop)(y)
    with under(later):
        y.sum().backward()
    assert torch.equal(x.grad, y.detach())
