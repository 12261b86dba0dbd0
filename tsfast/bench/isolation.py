"""Runs a measurement in a fresh process, where running out of memory harms nothing else."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

import torch

R = TypeVar("R")


def status_bytes(field: str, file: str = "/proc/self/status") -> int | None:
    """A memory figure from Linux's /proc; None on other systems."""
    if not Path(file).exists():
        return None
    lines = Path(file).read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{field}:"))


def _child(threads: int, function: Callable[..., R], *args: Any) -> R:
    torch.set_num_threads(threads)
    available = status_bytes("MemAvailable", "/proc/meminfo")
    if available:  # an allocation then fails before the kernel has to kill anything
        import resource

        limit = (status_bytes("VmData") or 0) + int(0.85 * available)
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        if hard == resource.RLIM_INFINITY or limit < hard:
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
    try:
        return function(*args)
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
            raise MemoryError(str(error)) from None
        raise


def isolated(function: Callable[..., R], *args: Any) -> R:
    """`function(*args)` in a new process. Raises MemoryError if it does not fit."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_child, torch.get_num_threads(), function, *args).result()
        except BrokenProcessPool:
            raise MemoryError("the process was killed, most likely for lack of memory") from None
