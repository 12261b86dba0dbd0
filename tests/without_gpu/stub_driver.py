"""Runs Triton's real binder and C launcher without a device, over a driver that does nothing.

After `install()`, CPU tensors stand in for CUDA ones under `use_backend("triton")`. No kernel is
compiled or run, so results hold arbitrary values. What remains is real: the host time of a launch,
the arguments that the binder refuses, and the variants that a call would compile.

It changes the process for good, so use it through `in_fresh_process`. It needs a C compiler.
"""

import atexit
import ctypes
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

# Every other function of the driver reports success and leaves its arguments alone.
_ANSWERS = {
    "cuCtxGetCurrent": "(void** context) { *context = context; return 0; }",
    "cuPointerGetAttribute": "(void** to, int kind, void* pointer) { *to = pointer; return 0; }",
}


@dataclass
class Stub:
    """`launches` holds the name of each kernel started, and `variants` each one asked for."""

    target: Any
    launches: list[str] = field(default_factory=list)
    variants: list[tuple[Any, dict[str, Any]]] = field(default_factory=list)

    def front_end_errors(self) -> list[str]:
        """What the compiler's front end says of the variants that it refuses."""
        from triton._C.libtriton import ir
        from triton.compiler import make_backend

        backend, errors = make_backend(self.target), []
        for source, given in self.variants:
            options, context = backend.parse_options(given), ir.context()
            ir.load_dialects(context)
            backend.load_dialects(context)
            generator, modules = (
                backend.get_codegen_implementation(options),
                backend.get_module_map(),
            )
            try:
                source.make_ir(self.target, options, generator, modules, context)
            except Exception as error:  # compilers raise errors of many classes
                cause: BaseException = error
                while cause.__cause__:
                    cause = cause.__cause__
                errors.append(f"{source.name}: {str(cause).strip()[-300:]}")
        return errors


class _UncompiledKernel:
    """What Triton's JIT expects of a compiled kernel, with the real launcher for its signature."""

    function, packed_metadata = 1, (4, 1, 0)

    def __init__(self, stub: Stub, driver: Any, source: Any) -> None:
        no_scratch = {
            f"{kind}_scratch_{what}": value
            for kind in ("global", "profile")
            for what, value in (("size", 0), ("align", 1))
        }
        metadata = SimpleNamespace(launch_cooperative_grid=False, launch_pdl=False, **no_scratch)
        self._launcher, self._name = driver.launcher_cls(source, metadata), source.name
        self._launches = stub.launches

    def launch_metadata(self, *_: Any) -> None:
        return None

    def run(self, *args: Any) -> None:
        self._launches.append(self._name)
        self._launcher(*args)


def _load_idle_driver(triton_source: Path, folder: str) -> None:
    """Builds a libcuda with each function that Triton's launcher names, in C or in Python."""
    text = triton_source.read_text() + triton_source.with_suffix(".c").read_text()
    names = set(re.findall(r"\bcu[A-Z]\w+", text))
    source = "".join(
        f"int {name}{version}{_ANSWERS.get(name, '() { return 0; }')}\n"
        for name in names
        for version in ("", "_v2")
    )
    path = os.path.join(folder, "libcuda.so.1")
    compiler = os.environ.get("CC") or shutil.which("gcc") or "clang"
    flags = "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-xc", "-", "-o", path
    subprocess.run([compiler, *flags], input=source, text=True, check=True)
    ctypes.CDLL(path, ctypes.RTLD_GLOBAL)


def install() -> Stub:
    if "triton" in sys.modules and os.environ.get("TRITON_INTERPRET") == "1":
        raise RuntimeError("Triton was imported for its interpreter: install the stub before that")
    folder = tempfile.mkdtemp(prefix="tsfast-stub-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.update(TRITON_INTERPRET="0", TRITON_LIBCUDA_PATH=folder, TRITON_CACHE_DIR=folder)

    import triton
    import triton.compiler
    from triton.backends.compiler import GPUTarget
    from triton.backends.nvidia import driver as nvidia

    _load_idle_driver(Path(nvidia.__file__), folder)
    stub, driver = Stub(GPUTarget("cuda", 80, 32)), nvidia.CudaDriver()
    driver.get_current_target = lambda: stub.target
    driver.get_current_device = lambda: 0
    driver.get_current_stream = lambda device: 0
    triton.runtime.driver.set_active(driver)

    def note_variant(source: Any, options: dict[str, Any], **_: Any) -> _UncompiledKernel:
        stub.variants.append((source, options))
        return _UncompiledKernel(stub, driver, source)

    triton.compiler.compile = note_variant
    # tsfast gives Triton CPU tensors only with this variable, which Triton itself must not heed.
    triton.knobs.runtime.interpret = False
    os.environ["TRITON_INTERPRET"] = "1"
    return stub
