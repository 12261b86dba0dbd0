"""A step that cannot be a CUDA graph leaves the process as it was."""

import contextlib
import types

import pytest
import torch

from tests.targets import DEVICE
from tsfast.backends.cuda_graph import Graphed, NoHostReads


@pytest.fixture
def captures(monkeypatch):
    """Counts the captures that begin. Without a GPU, `torch.cuda.graph` runs on pretended parts.

    As in torch, a capture that fails leaves the generator in capture mode.
    """
    state = types.SimpleNamespace(begun=0, capturing=False, spoiled=False, generator_waits=False)
    if DEVICE != "cpu":
        begin = torch.cuda.CUDAGraph.capture_begin

        def counted(*args, **kwargs):
            state.begun += 1
            begin(*args, **kwargs)

        monkeypatch.setattr(torch.cuda.CUDAGraph, "capture_begin", counted)
        return state

    class Stream:
        def wait_stream(self, other):
            pass

    class OnStream:
        def __init__(self, stream):
            self.stream = stream

        def __enter__(self):
            self.before, state.stream = state.stream, self.stream

        def __exit__(self, *_):
            state.stream = self.before

    class Graph:
        replay = None

        def capture_begin(self, *_, **__):
            state.begun += 1
            state.capturing, state.spoiled, state.generator_waits = True, False, True

        def capture_end(self):
            state.capturing = False
            if state.spoiled:
                raise RuntimeError("operation failed due to a previous error during capture")
            state.generator_waits = False

    def synchronize(*_):
        if state.capturing:
            state.spoiled = True
            raise RuntimeError("operation not permitted when stream is capturing")

    state.stream = Stream()
    pretended = {
        "Stream": Stream,
        "CUDAGraph": Graph,
        "stream": OnStream,
        "current_stream": lambda *_: state.stream,
        "device": contextlib.nullcontext,
        "synchronize": synchronize,
        "empty_cache": lambda: None,
    }
    for name, value in pretended.items():
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(torch._C, "_host_emptyCache", lambda: None, raising=False)
    return state


def waits(x):
    torch.cuda.synchronize()  # which no operator shows, so only the capture finds it
    return x + torch.rand_like(x)


def reads(x):
    return float(x.sum()) * torch.rand_like(x)


@pytest.mark.parametrize(("step", "is_captured"), [(reads, False), (waits, True)])
def test_the_stream_and_the_generator_stay_as_they_were(captures, step, is_captured):
    x, usual, graphed = torch.ones(4, device=DEVICE), torch.cuda.current_stream(), Graphed(step)
    torch.manual_seed(0)
    wanted = [step(x) for _ in range(2)]
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="cannot be captured"):
        found = [graphed(x) for _ in range(2)]
    assert all(map(torch.equal, found, wanted))
    assert torch.cuda.current_stream() == usual and not captures.generator_waits
    assert bool(captures.begun) == is_captured


@pytest.mark.parametrize(
    "read", [lambda x: x[0].item(), lambda x: x[x > 0], torch.nonzero, lambda x: x.equal(x)]
)
def test_each_kind_of_host_read_is_found(read):
    x = torch.ones(4, device=DEVICE)
    with NoHostReads(x.device):
        assert x[torch.zeros_like(x, dtype=torch.int64)].shape == (4,)
        with pytest.raises(RuntimeError, match="on the host"):
            read(x)
