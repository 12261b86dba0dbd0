"""Picks among a kernel's few block sizes, once, at its first use on a device.

The key of a choice holds no batch size, so nothing is timed or compiled in mid-training. In
deterministic mode, during graph capture and in the interpreter, the first on offer runs.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence

import torch

from tsfast.host.timing import median_seconds
from tsfast.runtime import recorder

Config = dict[str, int]

_picked: dict[Hashable, Config] = {}


def can_time(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.cuda.is_current_stream_capturing()


def with_best_tile(
    key: Hashable, device: torch.device, tiles: Sequence[Config], run: Callable[[Config], None]
) -> None:
    """Calls `run(tile)`, which must write its results anew each time."""
    if torch.are_deterministic_algorithms_enabled():
        return run(tiles[0])

    def seconds(tile: Config) -> float:
        with recorder.paused(), contextlib.suppress(Exception):  # it may not compile, or not fit
            return median_seconds(functools.partial(run, tile), device)
        return math.inf

    if (device, key) not in _picked:
        _picked[device, key] = min(tiles, key=seconds) if can_time(device) else tiles[0]
    return run(_picked[device, key])
