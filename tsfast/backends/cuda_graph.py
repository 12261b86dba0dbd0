"""Replays a function as a CUDA graph, which takes the host out of a step.

This has never run on a device. So a graph must first give the results of an ordinary call, on other
inputs than those it was captured with. Where it does not, or cannot be captured, the function runs
as it is, with one warning.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.signature import leaves, map_leaves
from tsfast.reference.waiting import without_waiting

_WARM_UP = 3  # calls, in which kernels compile and have their trials
_MOST_GRAPHS = 16  # each keeps the memory of a whole call
_TOLERANCE = 1e-2  # as in a kernel's trial


def check_device(device: torch.device) -> None:
    if device.type != "cuda":
        raise ValueError(f"a CUDA graph needs a GPU, and the model is on {device}: leave it off")


def capture(run: Callable[[], Any], device: torch.device) -> tuple[Callable[[], None], Any]:
    """Returns the replay, and the result of `run`, whose tensors each replay fills anew."""
    with torch.cuda.device(device):
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            for _ in range(_WARM_UP):
                run()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            result = run()
    return graph.replay, result


@dataclass
class _Graph:
    replay: Callable[[], None]
    inputs: list[Tensor]
    result: Any
    checked: bool = False

    def __call__(self, inputs: Sequence[Tensor]) -> Any:
        for own, x in zip(self.inputs, inputs, strict=True):
            own.copy_(x)
        self.replay()
        return self.result


def _agree(found: Any, wanted: Any) -> bool:
    """A result that cancels to nearly nothing is judged against the largest."""
    pairs = [
        (a.detach().double(), b.detach().double())
        for a, b in zip(leaves(found, Tensor), leaves(wanted, Tensor), strict=True)
    ]
    floor = 1e-3 * max(float(b.nan_to_num(0, 0, 0).norm()) for _, b in pairs)
    return all(
        torch.equal(a.isfinite(), b.isfinite())
        and (a - b).nan_to_num(0, 0, 0).norm()
        <= _TOLERANCE * max(float(b.nan_to_num(0, 0, 0).norm()), floor)
        for a, b in pairs
    )


class Graphed:
    """`function`, with a graph for each set of shapes. A result lasts until the next call.

    Args:
        state: gives the tensors that a call changes in place, such as running statistics.
    """

    def __init__(
        self, function: Callable[..., Any], state: Callable[[], Sequence[Tensor]] = tuple
    ) -> None:
        self.function, self.state = function, state
        self.graphs: dict[str, _Graph | None] = {}
        self.replays = 0

    def __call__(self, *args: Any) -> Any:
        key = repr(map_leaves(args, Tensor, lambda x: (x.shape, x.dtype, x.device)))
        inputs = leaves(args, Tensor)
        if key not in self.graphs and len(self.graphs) < _MOST_GRAPHS:
            self.graphs[key] = self._captured(args, inputs[0].device)
            return self.function(*args)
        if (graph := self.graphs.get(key)) is None:
            return self.function(*args)
        if graph.checked:
            self.replays += 1
            return graph(inputs)
        with self._undone(inputs[0].device):
            found = graph(inputs)
        wanted = self.function(*args)
        graph.checked = _agree(found, wanted)
        if not graph.checked:
            self.graphs[key] = None
            _warn("its first replay differs from an ordinary step")
        return wanted

    @contextlib.contextmanager
    def _undone(self, device: torch.device) -> Iterator[None]:
        """Leaves the state and the random generators as they were."""
        earlier = [(x, x.clone()) for x in self.state()]
        try:
            with torch.random.fork_rng([device] if device.type == "cuda" else []):
                yield
        finally:
            for x, value in earlier:
                x.detach().copy_(value)

    def _captured(self, args: Any, device: torch.device) -> _Graph | None:
        own = map_leaves(args, Tensor, lambda x: x.detach().clone())
        try:
            with self._undone(device), without_waiting():
                replay, result = capture(lambda: self.function(*own), device)
        except RuntimeError as error:  # which is what torch raises for a read on the host
            _warn(f"it cannot be captured ({str(error).strip().splitlines()[0]})")
            return None
        return _Graph(replay, leaves(own, Tensor), result)


def _warn(why: str) -> None:
    warnings.warn(f"tsfast runs this step without a CUDA graph: {why}", stacklevel=3)
