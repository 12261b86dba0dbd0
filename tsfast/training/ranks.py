"""This process's place among those that torchrun started. Alone, it is rank 0 of 1."""

import contextlib
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import Tensor


def _active() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if _active() else 0


def is_first() -> bool:
    """Whether this is rank 0, also before the process group is joined."""
    return rank() == 0 and os.environ.get("RANK", "0") == "0"


def world_size() -> int:
    return dist.get_world_size() if _active() else 1


def own_part(rows: Tensor) -> Tensor:
    return rows[rank() :: world_size()]


def total(values: Tensor) -> Tensor:
    """The sum over all ranks, in place."""
    if _active():
        dist.all_reduce(values)
    return values


def pick_device(name: str | None = None) -> torch.device:
    """The named device; by default this rank's GPU if there is one, else the CPU."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        raise ValueError(
            f"device is {name!r}; expected cpu, cuda, cuda:N or another torch device"
        ) from None
    if device.type != "cuda":
        return device
    if not torch.cuda.is_available():
        raise ValueError(f"device is {name!r}, but this torch sees no GPU")
    local = torch.device("cuda", int(os.getenv("LOCAL_RANK", "0")))
    return local if device.index is None else device


@contextlib.contextmanager
def joined(device: torch.device) -> Iterator[None]:
    """Joins torchrun's process group, if there is one. The ranks leave the block together."""
    with contextlib.ExitStack() as stack:
        if int(os.environ.get("WORLD_SIZE", "1")) > 1 and not _active():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            stack.callback(dist.destroy_process_group)
        yield
        if _active():
            dist.barrier()
