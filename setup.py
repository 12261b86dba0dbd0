"""Builds csrc/ with ninja: one binding module, and one kernel library per instruction set.

Nothing here imports or links torch, or an OpenMP runtime (see csrc/abi/threads.h).
Each instruction set is a shared object of its own with hidden
symbols, so the linker cannot hand AVX-512 code to a machine that lacks it.

Environment: CXX, CXXFLAGS, LDFLAGS, MAX_JOBS; TSFAST_CUDA=0 leaves the CUDA library out, and
TSFAST_BUILD_ISA=baseline every instruction set but that one.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
CSRC = ROOT / "csrc"
CXX = os.environ.get("CXX", "c++")
FLAGS = "-std=c++17 -fPIC -fvisibility=hidden -fno-math-errno -ffp-contract=fast -Wall"
# With GCC these kernels run as fast as under -O3, and compile in two thirds of the time.
GCC_OPTIMIZATION = "-O2 -funswitch-loops -fvect-cost-model=dynamic"
INSTRUCTION_SETS = {"baseline": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = "-mavx2 -mfma -mf16c"
    INSTRUCTION_SETS["avx512"] = "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma"


def widest_on_this_cpu() -> str:
    """The last instruction set whose flags Linux lists for this CPU."""
    listing = Path("/proc/cpuinfo")
    offered = {f"-m{word}" for word in listing.read_text().split()} if listing.exists() else set()
    return [name for name, flags in INSTRUCTION_SETS.items() if set(flags.split()) <= offered][-1]


if only := os.environ.get("TSFAST_BUILD_ISA"):
    only = widest_on_this_cpu() if only == "native" else only
    INSTRUCTION_SETS = {only: INSTRUCTION_SETS[only]}
CUDA_FLAGS = (
    "-std=c++17 -O3 -Xcompiler -fPIC,-fvisibility=hidden -gencode arch=compute_80,code=sm_80 "
    "-gencode arch=compute_90,code=sm_90 -gencode arch=compute_90,code=compute_90"
)
RULES = """
rule compile
  command = $compiler $flags -MD -MF $out.d -c $in -o $out
  depfile = $out.d
  deps = gcc
  description = compile $out
rule copy
  command = cp $in $out
rule link
  command = $compiler -shared $in -o $out $flags
  description = link $out
"""


def compiles(source: str, flags: str = "") -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.cpp").write_text(source + "\nint main() {}\n")
        command = [*shlex.split(f"{CXX} {flags}"), "probe.cpp", "-o", "probe"]
        try:
            return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0
        except OSError:
            return False


def find_nvcc() -> str | None:
    if os.environ.get("TSFAST_CUDA") == "0" or not any(CSRC.glob("cuda/*.cu")):
        return None
    return shutil.which("nvcc") or shutil.which("nvcc", path=f"{os.environ.get('CUDA_HOME')}/bin")


def escaped(path: Path) -> str:
    return str(path).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")


def library(
    name: str, sources: list[Path], compiler: str, flags: str, link: str, precompile: bool = False
) -> str:
    """The ninja statements that build one shared object."""
    text, objects, after = "", [], ""
    if precompile:
        header = f"{name}.objects/system.h"
        text += f"build {header}: copy {escaped(CSRC / 'simd/system.h')}\n"
        text += f"build {header}.gch: compile {header}\n  compiler = {compiler}\n"
        text += f"  flags = {flags} -x c++-header\n"
        flags, after = f"{flags} -include {header}", f" | {header}.gch"
    for source in sources:
        objects.append(f"{name}.objects/{source.relative_to(CSRC)}.o")
        text += f"build {objects[-1]}: compile {escaped(source)}{after}\n  compiler = {compiler}\n"
        text += f"  flags = {flags} -I{shlex.quote(str(CSRC))}\n"
    text += f"build {name}: link {' '.join(objects)}\n"
    return text + f"  compiler = {compiler}\n  flags = {link}\n"


def host_libraries(binding: str) -> dict[str, str]:
    import pybind11

    gcc = compiles("", f"-Werror {GCC_OPTIMIZATION}")
    level = GCC_OPTIMIZATION if gcc else "-O3"
    flags = f"{FLAGS} {level} {os.environ.get('CXXFLAGS', '')}"
    link = os.environ.get("LDFLAGS", "")
    includes = shlex.join(f"-I{p}" for p in (pybind11.get_include(), sysconfig.get_path("include")))
    python = "-undefined dynamic_lookup" if sys.platform == "darwin" else "-ldl"
    sources = [CSRC / "abi/bindings.cpp"]
    found = {binding: library(binding, sources, CXX, f"{flags} {includes}", f"{link} {python}")}
    sources = sorted(x for part in ("ops", "serving", "simd") for x in CSRC.glob(f"{part}/*.cpp"))
    for isa, isa_flags in INSTRUCTION_SETS.items():
        name = f"libtsfast_{isa}.so"
        found[name] = library(name, sources, CXX, f"{flags} {isa_flags}", link, precompile=gcc)
    return found


class NinjaBuild(build_ext):
    inplace: bool

    def run(self) -> None:
        if sys.platform == "win32":
            self.warn("the kernels have no build for Windows: tsfast will run its reference ops")
            return
        if not compiles("#include <vector>"):
            self.warn(f"no working C++ compiler ({CXX}): tsfast will run its reference ops")
            return
        self.inplace = self.inplace or self.editable_mode
        binding = Path(self.get_ext_fullpath(self.extensions[0].name)).resolve()
        folder = ROOT / os.environ.get("TSFAST_BUILD_DIR", "build/native")
        folder.mkdir(parents=True, exist_ok=True)
        libraries = host_libraries(binding.name)
        plan = RULES + "".join(libraries.values())
        cuda, nvcc = "libtsfast_cuda.so", find_nvcc()
        if nvcc:
            sources = sorted(CSRC.glob("cuda/*.cu"))
            plan += library(cuda, sources, shlex.quote(nvcc), CUDA_FLAGS, "")
        (folder / "build.ninja").write_text(plan)

        ninja = [sys.executable, "-m", "ninja", "-C", str(folder)]
        ninja += ["-j", os.environ.get("MAX_JOBS", str(os.cpu_count() or 1))]
        built = list(libraries)
        subprocess.run([*ninja, *built], check=True)
        # nvcc often rejects the host's compiler, and Triton serves the same op without it.
        if nvcc and subprocess.run([*ninja, cuda]).returncode == 0:
            built.append(cuda)
        elif nvcc:
            self.warn("nvcc failed: the `cuda` back end is left out")

        binding.parent.mkdir(parents=True, exist_ok=True)
        for name in built:  # replaced, not rewritten: a running process may have the old one mapped
            os.replace(shutil.copy2(folder / name, binding.with_name("new")), binding.parent / name)


setup(
    packages=[*find_packages(include=["tsfast*"]), "tsfast.kernels"],
    package_dir={"tsfast": "tsfast", "tsfast.kernels": "kernels/triton"},
    ext_modules=[Extension("tsfast.backends._native", sources=[], optional=True)],
    cmdclass={"build_ext": NinjaBuild},
)
