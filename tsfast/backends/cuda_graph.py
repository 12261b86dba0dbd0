"""Replays a function as a CUDA graph, which takes the host out of a step.

This has never run on a device. So a graph must first give the results of an ordinary call, on other
inputs than those it was captured with. Where it does not, or cannot be captured, the function runs
as it is, with one warning.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import OwnMode
from tsfast.reference.waiting import without_waiting
from tsfast.runtime.compare import CUDA_GRAPH, compare
from tsfast.runtime.trees import leaves, map_leaves

_WARM_UP = 3  # calls, in which kernels compile and have their trials
_MOST_GRAPHS = 16  # each keeps the memory of a whole call


def check_device(device: torch.device) -> None:
    if device.type != "cuda":
        raise ValueError(f"a CUDA graph needs a GPU, and the model is on {device}: leave it off")


class NoHostReads(OwnMode):
    """Raises at an operator that makes the host wait for the device, which no capture allows.

    Unlike `torch.cuda.set_sync_debug_mode`, it leaves other threads alone.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.kind = device.type

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors, name = leaves(args), op.overloadpacket.__name__
        reads = torch.Tag.data_dependent_output in op.tags
        if torch.Tag.dynamic_output_shape in op.tags:  # indexing is tagged so for its masks alone
            reads = name != "index" or any(x.dtype is torch.bool for x in tensors[1:])
        if reads and any(x.device.type == self.kind for x in tensors):
            raise RuntimeError(f"{op} reads values on the host")
        result = op(*args, **(kwargs or {}))
        if name in ("_to_copy", "copy_") and result.device.type != tensors[-1].device.type:
            raise RuntimeError(f"{op} copies between the host and the device")
        return result


def capture(run: Callable[[], Any], device: torch.device) -> tuple[Callable[[], None], Any]:
    """Returns the replay, and the result of `run`, whose tensors each replay fills anew."""
    with torch.cuda.device(device):
        usual, side = torch.cuda.current_stream(), torch.cuda.Stream()
        side.wait_stream(usual)
        try:
            # Around the capture too: if that fails, `torch.cuda.graph` stays on its stream.
            with torch.cuda.stream(side):
                for _ in range(_WARM_UP):
                    run()
                with NoHostReads(device):
                    run()
                return _record(run, side, device)
        finally:
            usual.wait_stream(side)


def _record(run: Callable[[], Any], stream: Any, device: torch.device) -> tuple[Any, Any]:
    graph = torch.cuda.CUDAGraph()
    try:
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            return graph.replay, run()
    except BaseException:
        # The generator stays in capture mode, and refuses to draw, until some capture ends well.
        with contextlib.suppress(RuntimeError):
            trivial = torch.cuda.CUDAGraph()
            trivial.capture_begin(capture_error_mode="thread_local")
            try:
                torch.zeros(1, device=device)
            finally:
                trivial.capture_end()
        raise


class Graphed:
    """`function`, with a graph for each set of shapes. A result lasts until the next call.

    Args:
        state: gives the tensors that a call changes in place, such as running statistics.
    """

    def __init__(
        self, function: Callable[..., Any], state: Callable[[], Sequence[Tensor]] = tuple
    ) -> None:
        self.function, self.state = function, state
        self.graphs: dict[str, Callable[[Sequence[Tensor]], Any] | None] = {}
        self._checked: set[str] = set()
        self.replays = 0

    def __call__(self, *args: Any) -> Any:
        key = repr(map_leaves(args, Tensor, lambda x: (x.shape, x.dtype, x.device)))
        inputs = leaves(args)
        if key not in self.graphs and len(self.graphs) < _MOST_GRAPHS:
            self.graphs[key] = self._captured(args, inputs[0].device)
            return self.function(*args)
        if (graph := self.graphs.get(key)) is None:
            return self.function(*args)
        if key in self._checked:
            self.replays += 1
            return graph(inputs)
        with self._undone(inputs[0].device):
            found = graph(inputs)
        wanted = self.function(*args)
        self._checked.add(key)
        if difference := compare(found, wanted, CUDA_GRAPH):
            self.graphs[key] = None
            _warn(f"its first replay differs from an ordinary step ({difference})")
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

    def _captured(self, args: Any, device: torch.device) -> Callable[..., Any] | None:
        own = map_leaves(args, Tensor, lambda x: x.detach().clone())
        try:
            with self._undone(device), without_waiting():
                replay, result = capture(lambda: self.function(*own), device)
        except RuntimeError as error:
            _warn(f"it cannot be captured ({str(error).strip().splitlines()[0]})")
            return None
        own_inputs = leaves(own)

        def graph(inputs: Sequence[Tensor]) -> Any:
            for own_input, x in zip(own_inputs, inputs, strict=True):
                own_input.copy_(x)
            replay()
            return result

        return graph


def _warn(why: str) -> None:
    warnings.warn(f"tsfast runs this step without a CUDA graph: {why}", stacklevel=3)
