"""Every call that only some operating systems have. Elsewhere each does what it can, or nothing."""

import contextlib
import ctypes
import functools
import os
import sys
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def _glibc(function: str, *args: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function)(*args)


def keep_memory() -> None:
    """Has the C library keep what is freed, as `MALLOC_MMAP_MAX_=0` with no trimming does."""
    _glibc("mallopt", _M_MMAP_MAX, 0)
    _glibc("mallopt", _M_TRIM_THRESHOLD, -1)


def release_memory() -> None:
    _glibc("malloc_trim", 0)


def status_bytes(field: str, file: str = "/proc/self/status") -> int | None:
    """A memory figure from Linux's /proc; None on other systems."""
    lines = Path(file).read_text().splitlines() if Path(file).exists() else []
    found = (int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{field}:"))
    return next(found, None)


def forget_peak_memory() -> None:
    with contextlib.suppress(OSError), open("/proc/self/clear_refs", "w") as file:
        file.write("5")


@functools.cache
def host_memory() -> float:
    """The bytes that this process may use: the machine's, or its container's."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def fail_before_memory_runs_out() -> None:
    """Makes an allocation fail before the kernel has to kill anything."""
    if sys.platform == "linux" and (available := status_bytes("MemAvailable", "/proc/meminfo")):
        import resource

        limit = (status_bytes("VmData") or 0) + int(0.85 * available)
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        if hard == resource.RLIM_INFINITY or limit < hard:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))


def cache_folder() -> Path:
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData/Local")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / usual)


def gpu_driver() -> str:
    """The version of the kernel's NVIDIA or AMD module."""
    for module in ("nvidia", "amdgpu"):
        with contextlib.suppress(OSError):
            return Path("/sys/module", module, "version").read_text().strip()
    return "unknown"
