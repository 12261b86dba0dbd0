"""Keeps tables that depend on sizes alone, so that a step does not build them again."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import is_traced
from tsfast.runtime import recorder

_MOST_KEPT = 128


def _build_on_gpu(build: Callable[[], Tensor], device: torch.device) -> Tensor:
    """Builds a table in another thread, and waits for it.

    While `torch.compile(mode="reduce-overhead")` warms up, whatever this thread allocates lands in
    the graph's private pool, where nothing may outlive the step.
    """

    def finished() -> Tensor:
        table = build()
        torch.cuda.current_stream(device).synchronize()
        return table

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(finished).result()


def kept(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Caches `build(size, device, *options)`, whose result must never be written to."""
    cache: dict[Any, Tensor] = {}

    @functools.wraps(build)
    def table(size: Any, device: torch.device, *options: Any) -> Tensor:
        if is_traced() and device.type != "meta":
            return build(size, device, *options)
        key, on_gpu = (size, device, *options), device.type == "cuda"
        if (found := cache.get(key)) is not None:
            return found
        if on_gpu and torch.cuda.is_current_stream_capturing():
            return build(*key)
        with recorder.paused(), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            found = _build_on_gpu(lambda: build(*key), device) if on_gpu else build(*key)
        # A GPU's tables stay: another stream, or a captured graph, may yet read them.
        if not on_gpu and len(cache) >= _MOST_KEPT:
            for old in [old for old in list(cache) if old[1].type != "cuda"]:
                cache.pop(old, None)
        return cache.setdefault(key, found)

    return table
