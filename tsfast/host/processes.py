"""Runs a function in a fresh process, where running out of memory harms nothing else."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext
from typing import Any, TypeVar
from unittest import mock

import torch

from tsfast.host import system

R = TypeVar("R")

_SLOW_IMPORTS = ["torch._dynamo", "pandas", "tsfast.training"]


def forget_peak(device: str = "cpu") -> None:
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
    else:
        system.forget_peak_memory()


def watch_memory(device: str = "cpu") -> Callable[[], int | None]:
    """Returns a function that tells the peak bytes since now, above the present level."""
    forget_peak(device)
    if device.startswith("cuda"):
        return lambda: torch.cuda.max_memory_allocated(device)
    idle = system.status_bytes("VmRSS")

    def peak() -> int | None:
        highest = system.status_bytes("VmHWM")
        return None if highest is None or idle is None else highest - idle

    return peak


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _child(threads: int, function: Callable[..., R], *args: Any) -> R:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    if not torch.cuda.device_count():  # CUDA reserves more than it uses
        system.fail_before_memory_runs_out()
    try:
        return function(*args)
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
            raise MemoryError(str(error)) from None
        raise


def in_fresh_process(
    function: Callable[..., R], *args: Any, environment: dict[str, str] | None = None
) -> R:
    """`function(*args)` in a new process. Raises MemoryError if it does not fit."""
    context: Any = multiprocessing.get_context("spawn")
    if not environment and "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_SLOW_IMPORTS)
    variables = mock.patch.dict(os.environ, environment) if environment else nullcontext()
    with variables, ProcessPoolExecutor(1, context) as pool:
        try:
            return pool.submit(_child, torch.get_num_threads(), function, *args).result()
        except BrokenProcessPool:
            raise MemoryError("the process was killed, most likely for lack of memory") from None
