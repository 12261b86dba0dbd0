"""Compiles recorded launches for a GPU that need not be present, and reads what they use."""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from tsfast.kernels.launch import SPLITS_TF32, register_budget

from tests.without_gpu.interpreter import of_triton
from tsfast.backends import selection

MOST_TILES = 3  # block sizes that a kernel offers
TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_89": GPUTarget("cuda", 89, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


@dataclass(frozen=True)
class Launch:
    kernel: Any
    grid: tuple[int, ...]
    args: tuple[Any, ...]
    options: dict[str, Any]


@dataclass(frozen=True)
class Resources:
    kernel: str
    registers: int
    shared_bytes: int
    spilled_bytes: int
    assembly: str = field(default="", repr=False)  # PTX or AMD's own
    layouts: str = field(default="", repr=False)  # Triton's GPU IR


def _number(pattern: str, text: str) -> int:
    match = re.search(pattern + r"\s*(\d+)", text)
    if match is None:
        raise RuntimeError(f"the compiler's report has no {pattern!r}")
    return int(match[1])


def cuobjdump(*args: str) -> str:
    return subprocess.check_output([of_triton("knobs", "nvidia.cuobjdump.path"), *args], text=True)


def cubin_resources(path: str, target: str | None = None) -> list[Resources]:
    """What each kernel of a cubin or a CUDA library uses, by cuobjdump."""
    report = cuobjdump("-res-usage", *(("-arch", target) if target else ()), path)
    return [
        Resources(
            name,
            _number("REG:", usage),
            _number("SHARED:", usage),
            _number("STACK:", usage) + _number("LOCAL:", usage),
        )
        for name, usage in re.findall(r"Function (\S+):\s*(.*)", report)
    ]


@contextlib.contextmanager
def recording():
    """Collects launches in place of running them."""
    launches = []
    with mock.patch("tsfast.kernels.launch._start", lambda *call: launches.append(Launch(*call))):
        yield launches


@contextlib.contextmanager
def with_tile(position: int):
    """Each kernel takes this one of its block sizes, and none is timed."""

    def untimed(key, device, tiles, run):
        run(tiles[position % len(tiles)])

    with (
        mock.patch("tsfast.kernels.bins.with_best_tile", untimed),
        mock.patch("tsfast.kernels.attention_heads.with_best_tile", untimed),
    ):
        yield


def planned_launches(step: Callable[[], Any]) -> list[Launch]:
    """The launches that `step` would make on a GPU. None of them runs."""
    serving = mock.patch.object(selection, "refusal", lambda *_: None)
    with serving, selection.use_backend("triton"), recording() as launches:
        step()
    return launches


def triton_specialization(kernel: Any, backend: Any, args: Any, options: Any) -> Any:
    """The compiler's options, then the parts of the source that a launch would compile."""
    of_triton("runtime.jit", "JITFunction._pack_args")
    binder = of_triton("runtime.jit", "create_function_from_signature")
    bound = binder(kernel.signature, kernel.params, backend)(*args, **options)
    return kernel._pack_args(backend, options, *bound)


def compile_launch(launch: Launch, target: str) -> Resources:
    """Specialises the kernel on its arguments exactly as a real launch does."""
    kernel, backend = launch.kernel, make_backend(TARGETS[target])
    given = launch.options | register_budget(launch.options, is_amd=target.startswith("gfx"))
    if given.get("PRECISION") == "ieee" and target.startswith("sm"):  # as on that device
        given["PRECISION"] = "tf32x3" if divmod(TARGETS[target].arch, 10) in SPLITS_TF32 else "ieee"
    options, *source = triton_specialization(kernel, backend, launch.args, given)
    binary = triton.compile(ASTSource(kernel, *source), TARGETS[target], options.__dict__)
    if "amdgcn" in binary.asm:
        text = binary.asm["amdgcn"]
        registers, spilled = _number(r"\.vgpr_count:", text), _number("ScratchSize:", text)
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(binary.asm["cubin"])
            file.flush()
            (used,) = cubin_resources(file.name)
        registers, spilled, text = used.registers, used.spilled_bytes, binary.asm["ptx"]
    shared = binary.metadata.shared
    return Resources(kernel.__name__, registers, shared, spilled, text, binary.asm["ttgir"])
