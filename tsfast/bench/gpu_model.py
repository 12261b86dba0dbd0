"""A cost model of a step on two GPUs, counted from the launches that really happen.

A launch takes the largest of: its bytes over the bandwidth, its arithmetic over the peak of the
unit that runs it, the length of a program's loops, and an overhead. A grid of fewer programs than
the device has multiprocessors gets its share of the peaks. A Triton kernel's arithmetic is what its
programs execute in the interpreter, padding included. torch's operators move each operand once, and
a matmul is padded to 32 × 32 tiles, and split along its depth. Without a CUDA graph, a step takes
the larger of its launches' sum and its measured host time.
"""

import collections
import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from tsfast import use_backend
from tsfast.backends import selection
from tsfast.bench.cases import Case, OpCase, Workload, shaped
from tsfast.bench.host_time import gpu_cases, host_seconds
from tsfast.bench.interpreter import (
    quick_interpreter,
    triton_interpreter,
    watching_triton_loops,
    watching_triton_sums,
)
from tsfast.bench.measure import variant
from tsfast.bench.table import Row, Settings, Table
from tsfast.host.isolation import isolated
from tsfast.host.private import DispatchMode, storage_key, tree_map_only
from tsfast.ops.core import checks, primitive
from tsfast.samples import triton_samples
from tsfast.samples.declaration import tensors_in

LAUNCH_SECONDS = 2e-6
TRIP_SECONDS = 0.3e-6  # each trip of a loop waits for memory once
_CUBLAS_TILE = 32
_INTERPRETED = {"TRITON_INTERPRET": "1"}


class Device(NamedTuple):
    capability: tuple[int, int]
    multiprocessors: int
    bandwidth: float
    float32: float
    tf32: float
    float64: float


DEVICES = {
    "A100": Device((8, 0), 108, 1555e9, 19.5e12, 156e12, 9.7e12),
    "RTX 4090": Device((8, 9), 128, 1008e9, 82.6e12, 82.6e12, 82.6e12 / 64),
}


class Work(NamedTuple):
    """One launch. `dots` counts the multiply-adds of `tl.dot`, and `flops` all else.

    `trips` counts those of the loops in its longest program.
    """

    name: str
    moved: int
    programs: float
    flops: float = 0
    doubles: float = 0
    dots: float = 0
    trips: int = 0


def cost(work: Work, device: Device) -> tuple[float, str]:
    """The modelled seconds, and what binds them."""
    from tsfast.kernels.launch import splits_tf32

    dot_rate = device.tf32 / 3 if splits_tf32(device.capability) else device.float32
    arithmetic = (
        work.flops / device.float32 + work.doubles / device.float64 + 2 * work.dots / dot_rate
    )
    times = {"bytes": work.moved / device.bandwidth, "arithmetic": arithmetic}
    bound = max(times, key=times.__getitem__)
    share = min(1.0, max(work.programs, 1) / device.multiprocessors)
    return max(
        (times[bound] / share, "a small grid" if share < 0.5 else bound),
        (work.trips * TRIP_SECONDS, "a serial loop"),
        (LAUNCH_SECONDS, "launches"),
    )


def _bytes(arguments: Any) -> int:
    """Each tensor once, without the repeats of a broadcast."""
    return sum(
        x.element_size() * math.prod(n for n, s in zip(x.shape, x.stride(), strict=True) if s)
        for x in {id(x): x for x in tensors_in(arguments)}.values()
    )


class _TorchLaunches(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[Work] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        outputs = tensors_in(result)
        if "empty" in name:  # a kernel that is only recorded leaves these, and they may be indices
            return result.zero_()
        if not op.is_view and outputs and not re.search("_unsafe_view|detach|^set_", name):
            self.found.append(_torch_work(name, args, outputs))
        return result


def _torch_work(name: str, args: Any, outputs: list[Tensor]) -> Work:
    y, moved = outputs[0], _bytes([args, outputs])
    values = max(x.numel() for x in tensors_in([args, outputs]))
    flops, programs = float(values), values / 1024
    if re.fullmatch("(add|b|badd|addb)?b?mm_?", name):
        a = tensors_in(args)[-2]
        tiles = math.prod(y.shape[:-2]) * math.prod(
            math.ceil(n / _CUBLAS_TILE) for n in y.shape[-2:]
        )
        flops = (8 if y.is_complex() else 2) * tiles * _CUBLAS_TILE**2 * a.shape[-1]
        programs = tiles * max(1, a.shape[-1] // 256)
    elif name.startswith("convolution"):
        result, weight = (args[0], args[2]) if "backward" in name else (y, args[1])
        products = sum(args[-1][:2]) if "backward" in name else 1
        flops = 2 * products * result.numel() * math.prod(weight.shape[1:])
    elif name.startswith("_fft"):
        series = args[0] if name == "_fft_r2c" else y
        flops = (
            2.5 * series.numel() * math.log2(max(2, math.prod(series.shape[i] for i in args[1])))
        )
    elif "scaled_dot_product" in name:
        q, k = args[1:3] if "backward" in name else args[:2]
        flops = (10 if "backward" in name else 4) * q.numel() * k.shape[-2]
    wide = y.dtype in (torch.float64, torch.complex128)
    return Work(name, moved, programs, 0 if wide else flops, flops if wide else 0)


@contextlib.contextmanager
def _counting(grid: tuple[int, ...], program: int) -> Iterator[collections.Counter[str]]:
    """Makes a launch of one program stand for that program of the grid, and counts its work."""
    builder = triton_interpreter()
    counts, kind = collections.Counter[str](), type(builder)
    size = (*grid, 1, 1)[:3]
    index = program % size[0], program // size[0] % size[1], program // size[0] // size[1]

    def counted(name: str) -> Callable[..., Any]:
        def run(first: Any, *args: Any) -> Any:
            result = getattr(kind, name)(builder, first, *args)
            if name == "create_dot":
                counts["dots"] += result.data.size * first.data.shape[-1]
            elif result.data.dtype.kind == "f":
                counts["doubles" if result.data.itemsize == 8 else "flops"] += result.data.size
            return result

        return run

    patches: Any = {name: counted(name) for name in ("create_dot", "binary_op", "unary_op")}
    patches["set_grid_dim"] = lambda *_: kind.set_grid_dim(builder, *size)
    patches["set_grid_idx"] = lambda *_: kind.set_grid_idx(builder, *index)
    with (
        mock.patch.multiple(builder, **patches),
        watching_triton_sums(lambda size: counts.update(flops=size)),
        watching_triton_loops(lambda: counts.update(trips=1)),
        warnings.catch_warnings(action="ignore"),
    ):
        yield counts


class _Memory:
    """Zeros in place of tensors without data. Only the pages that a program touches are real.

    Integers keep their values from launch to launch, since they steer the experts' programs.
    """

    def __init__(self) -> None:
        self.integers: dict[int, Tensor] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if not x.is_meta:
            return x
        memory = torch.from_numpy(np.zeros(x.untyped_storage().nbytes() + 8 & -8, np.uint8))
        if not x.is_floating_point():
            memory = self.integers.setdefault(storage_key(x), memory)
        return memory.view(x.dtype).as_strided(x.shape, x.stride(), x.storage_offset())


def _dispatch_evenly(launch: Any, memory: _Memory) -> None:
    """No router has run, so the tokens are dealt out in turn."""
    experts, *others = tree_map_only(Tensor, memory, launch.args)
    experts.view(-1).copy_(torch.arange(experts.numel()) % launch.grid[0])
    launch.kernel[launch.grid](experts, *others, **launch.options)


def _triton_work(launch: Any, memory: _Memory) -> Work:
    """From a few programs, spread over the grid."""
    programs, total, trips = math.prod(launch.grid), collections.Counter[str](), 0
    sampled = {programs * eighths // 8 for eighths in (1, 3, 5, 7)} if programs else set()
    args = tree_map_only(Tensor, memory, launch.args)
    for program in {0, *sampled} if programs else ():
        with _counting(launch.grid, program) as counts:
            launch.kernel[(1,)](*args, **launch.options)
        trips = max(trips, counts.pop("trips", 0))
        total += counts if program in sampled else collections.Counter()
    work = {name: count * programs / len(sampled) for name, count in total.items()}
    return Work(launch.kernel.__name__, _bytes(launch.args), programs, **work, trips=trips)


_known: dict[str, Work] = {}


def planned_launches(step: Callable[[], Any]) -> list[Any]:
    """The launches that `step` would make on a GPU. None of them runs."""
    from tsfast.kernels.launch import recording

    serving = mock.patch.object(selection, "refusal", lambda *_: None)
    with serving, use_backend("triton"), recording() as launches:
        step()
    return launches


def launches_of(case: Case) -> tuple[list[Work], list[Work]]:
    """The work of a step by eager PyTorch, and on the Triton back end. Needs the interpreter."""

    def eagerly(device: str) -> tuple[Workload, list[Work]]:
        with torch.device(device):
            workload = case.build(device)
        with _TorchLaunches() as seen, mock.patch.object(checks, "index_range"):
            variant(workload, "eager")()
        return workload, seen.found

    try:
        workload, eager = eagerly("meta")
    except (NotImplementedError, RuntimeError):  # its sizes depend on its values
        workload, eager = eagerly("cpu")
    # Past the dispatcher, so that the launchers' own calls to torch are seen too. The tables that
    # are kept count once, in the first step.
    with (
        mock.patch.object(primitive, "_needs_dispatcher", lambda _: False),
        mock.patch("tsfast.backends.tables.is_traced", lambda: False),
        mock.patch("tsfast.kernels.indices.check_range"),  # only the interpreter needs it
    ):
        for _ in range(2):
            with _TorchLaunches() as ours:
                launched = planned_launches(workload.step)
    memory = _Memory()
    with quick_interpreter():
        for launch in launched:
            if launch.kernel.__name__ == "moe_mlp_dispatch_kernel":
                _dispatch_evenly(launch, memory)
            call = tree_map_only(Tensor, lambda x: x.shape, (launch.args, launch.options))
            key = repr((launch.kernel.__name__, launch.grid, _bytes(launch.args), call))
            ours.found.append(
                _known.get(key) or _known.setdefault(key, _triton_work(launch, memory))
            )
    return eager, ours.found


def _total(works: list[Work], device: Device) -> tuple[float, str]:
    bounds = collections.defaultdict[str, float](float)
    for seconds, bound in (cost(work, device) for work in works):
        bounds[bound] += seconds
    return sum(bounds.values()), max(bounds, key=bounds.__getitem__)


def _compared(case: Case, host: dict[str, float]) -> Row:
    """`host` holds the measured host seconds of "eager" and of "tsfast"."""
    eager, ours = launches_of(case)
    row: Row = {"eager launches": len(eager), "tsfast launches": len(ours)}
    for name, device in DEVICES.items():
        (before, _), (after, bound) = _total(eager, device), _total(ours, device)
        plain, fast = max(before, host["eager"]), max(after, host["tsfast"])
        row |= {f"{name} eager ms": plain * 1e3, f"{name} tsfast ms": fast * 1e3}
        row[f"{name} speed-up"] = plain / fast
        row[f"{name} bound by"] = "the host" if fast > after else bound
        row |= {f"{name} graphed eager ms": before * 1e3, f"{name} graphed tsfast ms": after * 1e3}
        row[f"{name} graphed speed-up"] = before / after
    return row


def _host_times(cases: dict[str, Case], settings: Settings) -> dict[str, dict[str, float]]:
    return {name: found["faster"] for name, found in host_seconds(cases, settings.seconds).items()}


def _all_compared(cases: dict[str, Case], hosts: dict[str, dict[str, float]]) -> list[Row]:
    return [{"case": name, **_compared(case, hosts[name])} for name, case in cases.items()]


def _rows(settings: Settings) -> Iterator[Row]:
    cases = {name: case for name, case in gpu_cases().items() if settings.wants(name)}
    hosts = _host_times(cases, settings)
    yield from isolated(_all_compared, cases, hosts, environment=_INTERPRETED)


def _swept(op: str, shapes: list[tuple[int, int, int]], host: dict[str, float]) -> Row:
    found = {shape: _compared(shaped(op, *shape), host) for shape in shapes}
    row: Row = {"op": op, "shapes": len(found)}
    for name in [name + how for name in DEVICES for how in ("", " graphed")]:
        gains = {shape: one[f"{name} speed-up"] for shape, one in found.items()}
        worst = min(gains, key=gains.__getitem__)
        row |= {f"{name} least": gains[worst], f"{name} at B, L, C": ", ".join(map(str, worst))}
    return row


def _sweep(settings: Settings) -> Iterator[Row]:
    every = itertools.product((1, 32, 256), (96, 509, 720), (1, 21, 862))
    shapes = [shape for shape in every if math.prod(shape) <= settings.most_values]
    cases: dict[str, Case] = {op: OpCase(op, {}) for op in triton_samples() if settings.wants(op)}
    for op, host in _host_times(cases, settings).items():
        yield isolated(_swept, op, shapes, host, environment=_INTERPRETED)


GPU_SWEEP = Table(
    "Modelled speed-up on a GPU, over a sweep of shapes",
    "Modelled, not measured: the least speed-up over eager PyTorch, forward and backward, at B 1, "
    "32 and 256; L 96, 509 and 720; C 1, 21 and 862; as far as --most-values allows.",
    _sweep,
)
GPU_MODEL = Table(
    "Modelled time of forward and backward on a GPU",
    "Modelled, not measured: each launch takes the largest of its bytes, its arithmetic, its loops "
    "and 2 µs. A step takes their sum if graphed, and otherwise at least the host time measured on "
    "this machine. Ops are at the papers' shapes, in float32 without plain TF32.",
    _rows,
)
