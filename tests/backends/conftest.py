"""Fixtures for the default path of a GPU. Without one, Triton's interpreter stands in for it."""

import filelock
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.targets import DEVICE
from tsfast.backends import native, selection
from tsfast.ops.core import primitive, trial
from tsfast.runtime.trees import leaves


@pytest.fixture
def launched(monkeypatch, tmp_path):
    """Real trials, with no earlier verdict. Gives the names of the launchers that run."""
    pytest.importorskip("triton")
    monkeypatch.setenv("TSFAST_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(trial, "_known", {})
    monkeypatch.setattr(trial, "_warned", set())
    if DEVICE == "cpu":
        monkeypatch.setitem(selection.DEFAULTS, "cpu", "triton")
        monkeypatch.setattr(native, "INSTRUCTION_SETS", ())
        monkeypatch.setattr(native, "_HAS_BFLOAT16_DOTS", False)
    names = []

    def launcher(*key):
        names.append(key[2])
        return selection.launcher(*key)

    monkeypatch.setattr(primitive, "launcher", launcher)
    return names


@pytest.fixture
def untimed(monkeypatch):
    """Every kernel that is right ties with its fallback, and is kept."""
    monkeypatch.setattr(trial, "median_seconds", lambda *_: 1.0)


@pytest.fixture
def one_at_a_time(tmp_path_factory):
    """For a test that takes gigabytes of a GPU, which all workers share."""
    if DEVICE == "cpu":
        yield
        return
    with filelock.FileLock(tmp_path_factory.getbasetemp().parent / "gpu-memory.lock"):
        yield
        torch.cuda.empty_cache()


class Operators(TorchDispatchMode):
    """Notes the name and the tensors of each operator that is not a view."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if not op.is_view:
            self.calls.append((op.overloadpacket.__name__, leaves((args, result))))
        return result

    def names(self):
        return [name for name, _ in self.calls]
