"""What the GPU kernels use and move, found without a GPU. Nothing here is a time."""

import math
import re
from collections.abc import Iterator
from dataclasses import astuple
from typing import Any
from unittest import mock

from torch.utils._python_dispatch import TorchDispatchMode

from tsfast.backends import native, selection
from tsfast.backends.triton.ahead_of_time import TARGETS, Resources, compile_launch, cubin_resources
from tsfast.backends.triton.launch import Launch, recording
from tsfast.bench import targets
from tsfast.bench.cases import ModelCase, OpCase
from tsfast.bench.measure import variant
from tsfast.bench.table import Row, Settings, Table
from tsfast.ops import primitive
from tsfast.samples import all_samples
from tsfast.samples.declaration import tensors_in

SHARED_LIMITS = {"sm_80": 99 << 10, "sm_89": 99 << 10, "sm_90": 99 << 10, "gfx942": 64 << 10}


def planned_launches(step: Any) -> list[Launch]:
    """The launches that `step` would make on a GPU. Its tensors must be on the meta device."""
    serving = mock.patch.object(selection, "refusal", lambda *_: None)
    with serving, selection.use_backend("triton"), recording() as launches:
        step()
    return launches


def op_resources(op: str, target: str, most_shapes: int | None = None) -> list[Resources]:
    """Compiles the very launches of forward and backward at the papers' shapes."""
    steps = [
        OpCase(op, sizes).build("meta").step for sizes in all_samples()[op].paper[:most_shapes]
    ]
    return [compile_launch(launch, target) for step in steps for launch in planned_launches(step)]


def _worst(found: list[Resources]) -> str:
    registers, shared, spilled = (
        max(column) for column in list(zip(*map(astuple, found), strict=True))[1:]
    )
    return f"{registers} / {shared / 1024:.3g} / {spilled}"


def _resource_rows(settings: Settings) -> Iterator[Row]:
    ops = list(filter(settings.wants, all_samples()))
    found = {gpu: [used for op in ops for used in op_resources(op, gpu)] for gpu in TARGETS}
    for kernel in sorted({used.kernel for used in found["sm_80"]}):
        yield {"kernel": kernel} | {
            gpu: _worst([used for used in some if used.kernel == kernel])
            for gpu, some in found.items()
        }
    if native.library_path("cuda").exists() and settings.wants("lowrank_bin_matmul"):
        built = {
            gpu: cubin_resources(str(native.library_path("cuda")), gpu)
            for gpu in ("sm_80", "sm_90")
        }
        for kernel in ("multiply", "basis_gradient", "mix_gradient"):
            own = {
                gpu: _worst([u for u in some if re.search(kernel, u.kernel)])
                for gpu, some in built.items()
            }
            yield {"kernel": f"CUDA lowrank_{kernel}", **own, "sm_89": "runs sm_80's"}


def _bytes(arguments: Any) -> int:
    """Each tensor once, without the repeats of a broadcast."""
    return sum(
        x.element_size() * math.prod(n for n, s in zip(x.shape, x.stride(), strict=True) if s)
        for x in {id(x): x for x in tensors_in(arguments)}.values()
    )


class _Traffic(TorchDispatchMode):
    """Counts torch's own operators that touch memory, and the bytes of their operands."""

    launches = moved = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if not op.is_view and not re.search("empty|_unsafe_view|detach", op.name()):
            self.launches += 1
            self.moved += _bytes([args, result])
        return result


def _traffic_rows(settings: Settings) -> Iterator[Row]:
    for name in filter(settings.wants, targets.TARGETS):
        case = targets.TARGETS[name].case
        if not isinstance(case, ModelCase) or case.inference or case.seq_len > 720:
            continue
        plain, fused = variant(case.build("cpu"), "eager"), case.build("meta").step
        with _Traffic() as eager:
            plain()
        planned_launches(fused)  # a first step builds the tables that are kept
        # Past the dispatcher, so that the launchers' own calls to torch are seen too.
        with mock.patch.object(primitive, "_needs_dispatcher", lambda _: False), _Traffic() as ours:
            launches = planned_launches(fused)
        yield {
            "step": name,
            "eager launches": eager.launches,
            "tsfast launches": ours.launches + len(launches),
            "of those, Triton": len(launches),
            "eager MB": eager.moved / 1e6,
            "tsfast MB": (ours.moved + sum(_bytes(launch.args) for launch in launches)) / 1e6,
        }


GPU_TABLES = {
    "gpu-resources": Table(
        "GPU kernels: registers / KB of shared memory / spilled bytes",
        "Compiled ahead of time, in float32 without TF32; the most over the papers' shapes.",
        _resource_rows,
    ),
    "gpu-traffic": Table(
        "Launches and bytes of a training step on the Triton back end",
        "Counted, not run: one launch for each operator, and each of its operands moved once.",
        _traffic_rows,
    ),
}
